"""A file for each command. A command imports what it runs inside its function, so `--help` never waits for NumPy."""
