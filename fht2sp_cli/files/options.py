"""The choices that a user has in reading a file. Cheap to import: no NumPy."""

from dataclasses import dataclass

from fht2sp_cli.errors import UsageError

CHANNELS = ("red", "green", "blue", "alpha")
NAN_POLICIES = ("error", "zero")


@dataclass(frozen=True)
class ReadOptions:
    """How a file becomes grey images."""

    channel: str | None = None
    invert: bool = False
    page: int | None = None
    nan: str = "error"

    def __post_init__(self) -> None:
        if self.channel is not None and self.channel not in CHANNELS:
            raise UsageError(f"--channel must be one of {', '.join(CHANNELS)}, not {self.channel!r}")
        if self.page is not None and self.page < 0:
            raise UsageError(f"--page counts from 0, so it cannot be {self.page}")
        if self.nan not in NAN_POLICIES:
            raise UsageError(f"--nan must be {' or '.join(NAN_POLICIES)}, not {self.nan!r}")
