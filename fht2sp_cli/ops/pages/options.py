"""What is asked about a page. No NumPy is imported here, so that the command line checks its options at once."""

from typing import Any

from fht2sp_cli import checks

MAX_ANGLE = 45  # degrees, by default: any page is within this of being square with the picture


def check_max_angle(max_angle: Any) -> float:
    return checks.positive(max_angle, "max_angle", 90)
