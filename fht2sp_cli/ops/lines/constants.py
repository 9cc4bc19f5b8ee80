"""The numbers that steer the search for lines, each with its unit and its reason.

Pixels are those of the scale at hand.
"""

# What counts as a line
SURPRISE = 10.0
"""The one test. A stretch is a line if chance would give it less often than once in e^SURPRISE × the picture's pixels.
A picture holds some hundred different stretches for each pixel, so about one picture of noise in 200 gets a line."""
LEAST_SCORE = 6.0
"""Standard deviations. The default of `min_score`: a weaker line is lost in the clutter beside it."""
SHORTEST = 12
"""Pixels. Below this, the rounded corners at its ends are most of a stretch."""
SHORTEST_SHARE = {"piece": 0.01, "segment": 0.02, "line": 0.05}
"""Of the longer side. What is shorter is detail to someone who sees the whole picture. Pieces may still add up."""

# Evidence
BLUR = 0.8
"""Pixels, the deviation of a Gaussian. Enough to give a step a direction, and to keep steps 2 pixels apart distinct."""
CLEAR = 3.3
"""Standard deviations of the noise. A gradient above this shows its own direction."""
CLIP = 2.3
"""Standard deviations of the noise. Faint evidence is clipped here, so that a star counts little and noise fully."""
SCREEN = 600
"""Pixels on the longer side. A picture is also searched at halves down to this size, where soft steps are sharp."""

# Following a line
STRIP = 64
"""Columns that are transformed together. In a narrow strip, a short line is not outvoted by texture far away."""
OFF_LINE = 1.0
"""Pixels. How far evidence may lie from its line: the error of our patterns, and the bow that a lens leaves."""
OFF_ANGLE = 22.5
"""Degrees. How far the direction of a pixel just above `CLEAR` is typically off."""
MISS = 0.5
"""What a column without evidence costs a run, where one with evidence gains 1. Dashes must cover over a third."""
GAP = 12
"""Pixels. The longest break within one drawn stretch: a crossing line, or the space between dashes."""
REPEAT = 2.0
"""Columns. The blur makes neighbours alike, so only one in this many is a new chance."""
TURN = 8.0
"""Degrees. A stretch that steadily turns by more is part of a curve."""

# Strokes
THIN = 5.0
"""Pixels. Up to this width, two opposite steps look like one line whatever lies on their two sides."""
WIDEST, WIDEST_SHARE = 32.0, 0.03
"""Pixels, or this share of the longer side if that is more. A wider band has two edges."""
DRAWING = 0.75
"""Of the length of all steps. If so much pairs up, the picture is one of strokes, and a wider band is a stroke too.
In other pictures it is the face of a thing, and has two edges."""
SLENDER = 3.0
"""A stroke is at least this many times as long as wide. A square of a chessboard is none."""
ALIKE = {"thin": 0.3, "wide": 0.8}
"""The least ratio of a stroke's contrasts to its two sides. Otherwise it is the rim of a step, or a face of a thing."""
