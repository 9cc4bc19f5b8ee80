"""FHT2MT: FHT2MS, but slope t takes a pattern whose own line rises by about t over the image."""

import numpy as np
from numpy.typing import NDArray

from fht2sp_cli.patterns.fht2ms import Fht2ms
from fht2sp_cli.patterns.integers import Ints, down


class Fht2mt(Fht2ms):
    def serves(self, rises: Ints, slopes: Ints) -> NDArray[np.bool_]:
        return np.equal(down(rises * (self.width - 1), (1 << self.bits) - 1), slopes)
