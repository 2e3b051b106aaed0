"""One module for each format of output file. config/readers.py lists them."""
