"""One module for each output format. Each takes the planes of a result, one at a time."""
