"""The largest sizes that the tool accepts."""

MAX_SIDE = 65_536
MAX_SUPERPIXEL_SIDE = 4_095
MAX_THREADS = 1_024
