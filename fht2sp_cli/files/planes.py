"""The planes of a result, and the JSON record that lists them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fht2sp_cli.files.tables import jsonable

RECORD_FORMAT = 1


@dataclass(frozen=True)
class Plane:
    """One 2-D array of a result: of which input page and quadrant, and its stored shape and type."""

    page: int
    quadrant: str | None
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", tuple(map(int, self.shape)))
        object.__setattr__(self, "dtype", np.dtype(self.dtype))

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize


def record_text(record: Mapping[str, Any], planes: Sequence[Plane]) -> str:
    listed = [{"page": plane.page, "quadrant": plane.quadrant} for plane in planes]
    whole = {**record, "format": RECORD_FORMAT, "planes": listed}
    # tifffile takes a description that contains `"shape":` for its own. A space before the colon averts that.
    return json.dumps(jsonable(whole), separators=(", ", " : "))
