"""What a command must offer to get pages, records, reports, batches and Dask from the runner."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

from fht2sp_cli.files.frame import Picture
from fht2sp_cli.files.source import Source
from fht2sp_cli.files.tables import Row
from fht2sp_cli.files.write import Plane
from fht2sp_cli.patterns.method import MethodByWidth
from fht2sp_cli.resources.workspace import Array, Context, DType


class Step(NamedTuple):
    """The work on one page. `run` gives an array for each of `planes` in turn, and any rows of findings."""

    page: int
    planes: Sequence[Plane]
    run: Callable[[Context], Iterable[Array | Picture | Row]]


class Work(NamedTuple):
    """What an operation will make of one file, as far as its headers tell. No pixel has been read yet."""

    steps: Sequence[Step]
    shape: tuple[int, ...]  # of the first page's image
    input_dtype: DType
    scope: str | Callable[[Sequence[Row]], str]  # a few words for the closing line, perhaps from the findings
    facts: Mapping[str, Any] = {}  # for the record and the report
    method: MethodByWidth | None = None
    widths: Sequence[int] = ()  # at which the method runs
    engine: str = "fused"
    pictures: bool = False  # whether the steps give a `Picture` for each plane, which may then be of any shape


class Operation(Protocol):
    """A command's options, and what it does with one file. It travels to Dask workers, so it must pickle."""

    command: ClassVar[str]
    suffixes: ClassVar[tuple[str, ...]]  # of the files that it takes from a folder

    def asked(self) -> dict[str, Any]:
        """The options that decide the result, in JSON's types. A resumed batch compares them with a record's."""

    def prepare(self, source: Source, context: Context) -> Work:
        """Read the headers, and refuse what can be refused from them."""


class Job(NamedTuple):
    operation: Operation
    source: str
    target: str | None  # None where the findings are the whole result
    measure: bool = False  # the error of the lines, for a report
    skip_existing: bool = False
