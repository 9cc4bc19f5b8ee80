"""Summing an image along patterns: planning, the two runners, and the paper's literal expansion."""
