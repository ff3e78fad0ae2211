"""The kinds of dish in one Measurement Set, as far as its primary beams depend on them."""

import logging
from itertools import combinations_with_replacement

import numpy as np

from pfb_faceted.core.geometry import IndexArray
from pfb_faceted.io.instrument.primary_beams import Dishes, follows_dishes, is_uhf
from pfb_faceted.io.ms.measurement_set import MeasurementSet

log = logging.getLogger(__name__)

# Diameters within this factor count as one.
_ALIKE = 1.01


class DishSizes:
    """The pairs of dishes that a Measurement Set's baselines may have.

    Args:
        beam: as for --beam.

    Attributes:
        pairs: the first is that of the smallest dishes, whose beam is the widest.
    """

    def __init__(self, ms: MeasurementSet, beam: str) -> None:
        self._ms = ms
        self._beam = beam.strip().lower()
        self._found = self._sizes_in_use()
        self._sizes = self._found if follows_dishes(beam) else self._found[:1]
        self._is_uhf = None
        if self._beam == "meerkat":
            windows = map(ms.window, {group.description for group in ms.groups})
            frequency = np.concatenate([window.frequency for window in windows])
            self._is_uhf = is_uhf(frequency.min(), frequency.max())
        self._indices = list(combinations_with_replacement(range(len(self._sizes)), 2))
        self.pairs = [
            Dishes(self._sizes[first], self._sizes[second], self._is_uhf)
            for first, second in self._indices
        ]

    def _sizes_in_use(self) -> list[float]:
        ms = self._ms
        diameters = ms.dish_diameters
        known = diameters[diameters > 0]
        if len(known) and known.max() > _ALIKE * known.min():
            used = diameters[[each for each in ms.antennas_in_use if each < len(diameters)]]
            sizes: list[float] = []
            for size in np.unique(used[used > 0]).tolist():
                if not sizes or size > _ALIKE * sizes[-1]:
                    sizes.append(size)
            if sizes:
                return sizes
        return [ms.dish_diameter or 0.0]

    def tell(self) -> None:
        """Log what --beam makes of several sizes, or of frequencies that fit no one receiver."""
        sizes = " and ".join(f"{size:g}" for size in self._found)
        if len(self._sizes) > 1:
            log.info(
                "%s has dishes of %s m; each baseline gets its own beam.", self._ms.name, sizes
            )
        elif len(self._found) > 1:
            log.warning(
                "%s has dishes of %s m, and --beam gives them all one beam; airy and gaussian"
                " follow their sizes.",
                self._ms.name,
                sizes,
            )
        if self._beam == "meerkat" and self._is_uhf is None:
            log.warning(
                "The frequencies of %s do not tell UHF from L band, so 900 MHz divides the two"
                " beams; give --beam a cube if that is wrong.",
                self._ms.name,
            )

    def pair_of(self, first: IndexArray, second: IndexArray) -> IndexArray:
        """Return the index in `pairs` of the (row,) baselines between some antennas."""
        if len(self._sizes) == 1:
            return np.zeros(len(first), np.intp)
        # The last entry serves antennas that the ANTENNA table lacks.
        diameters = np.r_[self._ms.dish_diameters, 0]
        diameters[diameters == 0] = self._ms.dish_diameter
        kinds = np.abs(diameters[:, None] - self._sizes).argmin(axis=1)
        table = np.zeros((len(self._sizes),) * 2, np.intp)
        for index, (one, other) in enumerate(self._indices):
            table[one, other] = table[other, one] = index
        return table[kinds.take(first, mode="clip"), kinds.take(second, mode="clip")]
