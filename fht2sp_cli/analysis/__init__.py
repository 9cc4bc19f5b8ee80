"""Measuring the algorithms: their error, their cost, and their results side by side."""
