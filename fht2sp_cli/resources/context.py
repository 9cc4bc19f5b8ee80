"""What a computation is given to work with."""

import dataclasses
import operator
from collections.abc import Callable

from fht2sp_cli.errors import UsageError
from fht2sp_cli.limits import MAX_THREADS
from fht2sp_cli.resources import machine
from fht2sp_cli.resources.workspace import Workspace


def _ignore(_: object) -> None:
    pass


@dataclasses.dataclass(frozen=True)
class Context:
    """Threads, a memory budget, and listeners: `advance` hears of each fraction done, `notify` of notices."""

    threads: int
    workspace: Workspace
    advance: Callable[[float], None] = _ignore
    notify: Callable[[str], None] = _ignore

    @classmethod
    def default(cls, threads: int | None = None) -> "Context":
        """A safe share of the memory, and every processor unless `threads` says otherwise."""
        if threads is not None and not 1 <= operator.index(threads) <= MAX_THREADS:
            raise UsageError(f"threads must be from 1 to {MAX_THREADS}, not {threads}")
        return cls(threads or machine.processors(), Workspace())

    def part(self, share: float) -> "Context":
        """The context for a step that is `share` of the whole work."""
        return dataclasses.replace(self, advance=lambda fraction: self.advance(fraction * share))
