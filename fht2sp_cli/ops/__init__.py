"""Array in, array out: a file for each operation. Nothing here knows of files."""
