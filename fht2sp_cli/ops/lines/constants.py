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
SHARP = 0.3
"""Of a gradient's peak, must have fallen off 3 pixels away. The place of a softer peak is lost in the noise."""

# Faint lines
GROUND = 4
"""Pixels from a pixel to the eight that are its background. A thin stroke has died away there."""
LENS = 1.3
"""Pixels, the deviation of the profiles that are fitted: a thin line's, seen through a lens."""
FAINT_SCALES = 3
"""The full size and two halves, so that strokes of up to about 16 pixels are found, or more in a large picture."""
SHORTEST_FAINT = 16
"""Columns. Four of the smallest blocks, the fewest whose agreement can be judged."""
BLOCKS = 4, 8, 12
"""Columns that are taken as one, to see whether all parts of a line agree. The larger span a dash and its gap."""
PATIENCE = 4
"""Peaks in a row that are no lines, after which the lower ones are not tried."""
BROAD = 0.4
"""Of a peak's height. With more left on its two sides together, it is a thick stroke or the shoulder of a soft step."""
LOPSIDED = 0.6
"""Of a peak's height. If its two sides differ by more, it is one side of a step, and no stroke."""

# Following a line
PANEL = 64
"""Columns that are transformed together. In a narrow panel, a short line is not outvoted by texture far away."""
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
"""Pixels, or this share of the longer side if that is more. A wider stripe has two edges."""
DRAWING = 0.75
"""Of the length of all steps. If so much pairs up, the picture is one of strokes, and a wider stripe is a stroke too.
In other pictures it is the face of a thing, and has two edges."""
SLENDER = 3.0
"""A stroke is at least this many times as long as wide. A square of a chessboard is none."""
MINORITY = 0.1
"""Of the length of all bright strokes, or all dark ones. If other lines have less, `auto` looks for those alone."""
ALIKE = {"thin": 0.3, "wide": 0.8}
"""The least ratio of a stroke's contrasts to its two sides. Otherwise it is the rim of a step, or a face of a thing."""

WIDTH = 3
SMALLEST = 48
CORNER = 0.25
FITS = 3
STRIP = 4
QUIET = 1e-3
SLOPES = 512
CELLS = 500
BAND = 1 << 17
WORKING_BYTES = 24 << 20
