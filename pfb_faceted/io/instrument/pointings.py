"""The pointings of an observation, each with its primary beam."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfb_faceted.core.errors import OptionError
from pfb_faceted.core.geometry import Float64Array, IndexArray, PhaseCentre
from pfb_faceted.core.rows import Rows
from pfb_faceted.io.instrument.dish_sizes import DishSizes
from pfb_faceted.io.instrument.primary_beams import Dishes, pattern_named
from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.io.ms.rephasing import rotation
from pfb_faceted.io.ms.selection import SelectedWindow
from pfb_faceted.jones.beams import Beams

log = logging.getLogger(__name__)


class _Pointing(NamedTuple):
    centre: PhaseCentre
    dishes: Dishes


class Pointings(Beams):
    """Baselines whose dishes are of the same two sizes and point the same way are one pointing."""

    def __init__(self, beam: str, parts: Sequence[SelectedWindow], centre: PhaseCentre) -> None:
        self._pattern = pattern_named(beam)
        self._sets = {part.ms.name: part.ms for part in parts}
        self._sizes = {ms: DishSizes(ms, beam) for ms in self._sets.values()}
        found: dict[_Pointing, int] = {}
        # For each MS and field, the pointing of each pair of the MS's dish sizes.
        self._numbers: dict[tuple[MeasurementSet, int], IndexArray] = {}
        for ms, field in dict.fromkeys((part.ms, g.field) for part in parts for g in part.groups):
            own = (_Pointing(ms.pointing(field), dishes) for dishes in self._sizes[ms].pairs)
            self._numbers[ms, field] = np.array([found.setdefault(e, len(found)) for e in own])
        self._pointings = list(found)
        super().__init__(np.array([rotation(own, centre) for own, _ in found]))

    def tell(self) -> None:
        """Log where the beams are not what the phase centres and --beam alone would suggest."""
        for ms, field in self._numbers:
            centre = ms.phase_centre(field)
            if (pointing := ms.pointing(field)) != centre:
                log.info(
                    "Field %d of %s has been rephased; its beam stays at %s.",
                    field,
                    ms.name,
                    pointing,
                )
        for sizes in self._sizes.values():
            sizes.tell()

    def keys(self, rows: Rows) -> IndexArray:
        ms = self._sets[rows.origin[0]]
        distinct, inverse = np.unique(rows.field, return_inverse=True)
        by_field = np.array([self._numbers[ms, field] for field in distinct.tolist()])
        return by_field[inverse, self._sizes[ms].pair_of(*rows.antennas), None]

    def pattern(
        self, number: int, east: Float64Array, north: Float64Array, frequency: float
    ) -> Float64Array:
        return self._pattern(east, north, frequency, self._pointings[number].dishes)

    def check_joined(self, frequency: float) -> None:
        """Refuse a pointing whose beam at `frequency` Hz meets no other, as a calibrator's."""
        offsets = self.offsets()
        for (ms, field), numbers in self._numbers.items():
            centre = self._pointings[numbers[0]].centre
            is_other = [each.centre != centre for each in self._pointings]
            distances = np.linalg.norm(offsets[is_other] - offsets[numbers[0]], axis=1)
            if len(distances) and distances.min() > 2 * self.reach(numbers[0], frequency):
                raise OptionError(
                    f"The beam of field {field} ({ms.field_name(field)}) of {ms.name} meets no"
                    " other; choose the mosaic's fields with --fields."
                )
