"""The Hough transform, fast and accurate."""

__version__ = "0.1.0"
