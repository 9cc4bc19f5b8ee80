"""One module for each family of input formats. Each lists the frames of a file, from its headers."""
