"""Writing pages back as their file stored them: in the same mode and compression, and with what it said about them.

`original` reads that from the input, `encoder` decides what is copied and what is encoded, and there is a file for
each format that is written.
"""
