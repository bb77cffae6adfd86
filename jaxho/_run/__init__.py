"""Ways to run the iteration: from the host, as one compiled loop, or in lanes."""
