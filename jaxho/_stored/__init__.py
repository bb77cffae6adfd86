"""Results as plain data: in files, in pickles, and from the pickles of older releases."""
