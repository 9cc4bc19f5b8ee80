"""FHT2ST: FHT2SS, with each slab's start and rise moved a little if that brings it closer to the line."""

import numpy as np

from fht2sp_cli.patterns.closest import closest
from fht2sp_cli.patterns.dyadic import Slab
from fht2sp_cli.patterns.fht2ss import Fht2ss
from fht2sp_cli.patterns.integers import Ints


class Fht2st(Fht2ss):
    def slabs(self, slopes: Ints) -> list[Slab]:
        return [closest(_neighbours(slab), True, slopes, self.width) for slab in super().slabs(slopes)]


def _neighbours(slab: Slab) -> Slab:
    """The candidates, by rising start and then by rising rise."""
    reach = 1 + slab.bits // 6
    starts, rises = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1, 1)
    return slab._replace(start=slab.start + starts, rise=slab.rise + rises)
