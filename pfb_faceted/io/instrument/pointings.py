"""The pointings of an observation, and their primary beams on an image's grid."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.errors import OptionError
from pfb_faceted.core.geometry import (
    Box,
    Float32Array,
    Float64Array,
    ImageGrid,
    IndexArray,
    PhaseCentre,
)
from pfb_faceted.core.visibilities import Footprint, Visibilities
from pfb_faceted.io.instrument.dish_sizes import DishSizes
from pfb_faceted.io.instrument.primary_beams import Dishes, pattern_named
from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.io.ms.rephasing import cosines_about, rotation
from pfb_faceted.io.ms.selection import SelectedWindow

log = logging.getLogger(__name__)

# A beam counts as zero where it is weaker.
FLOOR = 0.01
_SMALLEST_BOX = 32


class _Pointing(NamedTuple):
    centre: PhaseCentre
    dishes: Dishes


class Pointings:
    """Baselines whose dishes are of the same two sizes and point the same way are one pointing."""

    def __init__(self, beam: str, parts: Sequence[SelectedWindow], centre: PhaseCentre) -> None:
        self._pattern = pattern_named(beam)
        self._centre = centre
        self._sizes = {ms: DishSizes(ms, beam) for ms in dict.fromkeys(part.ms for part in parts)}
        found: dict[_Pointing, int] = {}
        # For each MS and field, the pointing of each pair of the MS's dish sizes.
        self._numbers: dict[tuple[MeasurementSet, int], IndexArray] = {}
        for ms, field in dict.fromkeys((part.ms, g.field) for part in parts for g in part.groups):
            own = (_Pointing(ms.pointing(field), dishes) for dishes in self._sizes[ms].pairs)
            self._numbers[ms, field] = np.array([found.setdefault(e, len(found)) for e in own])
        self._pointings = list(found)

    def __len__(self) -> int:
        return len(self._pointings)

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

    def numbers(self, part: SelectedWindow, rows: Mapping[str, Any]) -> IndexArray:
        """Return the pointing of some rows, given their FIELD_ID, ANTENNA1 and ANTENNA2."""
        distinct, inverse = np.unique(rows["FIELD_ID"], return_inverse=True)
        by_field = np.array([self._numbers[part.ms, field] for field in distinct.tolist()])
        return by_field[inverse, self._sizes[part.ms].pair_of(rows["ANTENNA1"], rows["ANTENNA2"])]

    def power(self, number: int, frequency: Float64Array, directions: Float64Array) -> Float64Array:
        """Return the (channel, direction) power at (3, direction) l, m and n of the image."""
        centre, dishes = self._pointings[number]
        east, north, n = rotation(centre, self._centre) @ directions
        power = np.array([self._pattern(east, north, each, dishes) for each in frequency.tolist()])
        return np.where((np.abs(power) >= FLOOR) & (n > 0), power, 0)

    def reach(self, number: int, frequency: float, level: float = FLOOR) -> float:
        """Return the radius, as a direction cosine, beyond which a beam stays under `level`.

        Args:
            number: the pointing.
            frequency: in Hz.
            level: a power, on the scale of the beam pattern.
        """
        radii = np.geomspace(1e-6, 1, 1000)
        azimuths = np.exp(2j * np.pi * np.arange(16) / 16)[:, None]
        rays = azimuths * radii
        dishes = self._pointings[number].dishes
        values = np.abs(self._pattern(rays.real, rays.imag, frequency, dishes)).max(axis=0)
        return 1.03 * float(radii[values >= level].max(initial=0))

    def offsets(self) -> Float64Array:
        """Return the (pointing, 3) l, m and n about the image's centre."""
        return np.array([rotation(centre, self._centre)[2] for centre, _ in self._pointings])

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

    def beam(self, number: int, grid: ImageGrid, frequency: float) -> tuple[Box, Float32Array]:
        """Return a box with even sides that holds a beam on the grid, and its (y, x) power there.

        The frequency is in Hz. Powers under FLOOR are set to zero. With two sizes of dish, the
        power is negative where only one is in its first sidelobe.
        """
        centre, dishes = self._pointings[number]
        reach = self.reach(number, frequency) / grid.cell
        east, north, _ = rotation(centre, self._centre)[2] / grid.cell
        top, bottom = _span(grid.ny // 2 + north, reach, grid.ny)
        left, right = _span(grid.nx // 2 - east, reach, grid.nx)
        box = Box(top, bottom, left, right)
        own_east, own_north, n = cosines_about(centre, self._centre, *grid.cosines(box))
        values = self._pattern(own_east, own_north, frequency, dishes) if box.size else n
        return box, np.where((np.abs(values) >= FLOOR) & (n > 0), values, 0).astype(np.float32)

    def seen(self, grid: ImageGrid, frequency: float) -> NDArray[np.bool_]:
        """Return a (y, x) mask of the pixels that any beam reaches at `frequency` Hz."""
        is_seen = np.zeros(grid.shape, bool)
        for number in range(len(self)):
            box, values = self.beam(number, grid, frequency)
            box.view(is_seen, grid.box)[values != 0] = True
        return is_seen

    def attach(self, visibilities: Visibilities, grid: ImageGrid, frequency: float) -> None:
        """Set the sensitivity and footprints in the `effects` of a band at `frequency` Hz."""
        effects = visibilities.effects
        assert effects
        assert effects.pointings
        shares = effects.pointings.sum(visibilities.weight)
        shares /= shares.sum()
        beams = [self.beam(number, grid, frequency) for number in effects.pointings.keys.tolist()]
        mean_square = np.zeros(grid.shape, np.float32)
        for (box, values), share in zip(beams, shares.tolist(), strict=True):
            box.view(mean_square, grid.box)[...] += share * values**2
        sensitivity = np.sqrt(mean_square)
        effects.sensitivity = sensitivity
        if len(self) == 1:
            effects.pointings = None
            return
        effects.footprints = []
        numbers = effects.pointings.keys.tolist()
        for number, (box, values), share in zip(numbers, beams, shares.tolist(), strict=True):
            power = partial(self.power, number, np.array([frequency]))
            screen = values / np.maximum(box.view(sensitivity, grid.box), np.float32(1e-30))
            effects.footprints.append(Footprint(box, screen, share, power))


def _span(middle: float, reach: float, size: int) -> tuple[int, int]:
    """Return even pixel limits [start, stop) around middle ± reach, on an axis of `size`."""
    start = max(2 * int((middle - reach) // 2), 0)
    stop = min(2 * int((middle + reach) // 2 + 1), size)
    if start >= stop:
        return 0, 0
    start = max(min(start, stop - _SMALLEST_BOX), 0)
    stop = min(max(stop, start + _SMALLEST_BOX), size)
    return start, stop
