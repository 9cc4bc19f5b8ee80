"""What a runner is given: a plan made ready to run, and the arrays to run it on."""

from typing import Any, NamedTuple

from fht2sp_cli.resources.workspace import Array


class Program(NamedTuple):
    """A plan made ready for strips of one length and for one pair of types."""

    code: Any
    nbytes: int
    working_bytes: int  # that one thread needs to run it
    low: int  # an output at y + skew takes no element of the source outside y + low .. y + high
    high: int
    loaded_bytes: int  # by the sums of one strip


class Route(NamedTuple):
    """Where a program reads and writes: its outputs at y go to `target[:, y + offset]`, or are added there.

    Without wrapping, an output that takes no pixel may not be written, unless the route `clears` the target.
    Both arrays may have a middle axis of images.
    """

    source: Array
    target: Array
    offset: int
    wrap: bool
    accumulate: bool
    largest: bool = False  # take maxima, of unsigned integers, and not sums
    clears: bool = False
    unit: int = 0  # what each pixel is worth, if they are booleans

    @property
    def stacks(self) -> tuple[Array, Array]:
        """The source and the target, each with a middle axis."""
        return (self.source, self.target) if self.source.ndim == 3 else (self.source[:, None], self.target[:, None])
