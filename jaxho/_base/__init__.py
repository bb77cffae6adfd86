"""What every layer shares: the array layer, the flat problem and the plug-in protocols."""
