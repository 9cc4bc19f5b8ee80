"""File in, file out. A job is one `Operation` on one file, and `runner.run` does it, alone or in a batch."""
