"""The command line: a file for each command, and the options that they share. No mathematics.

A command imports what it runs inside its function, so that `--help` and usage errors never wait for NumPy.
"""
