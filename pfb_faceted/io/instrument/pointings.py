"""The pointings of an observation, and their primary beams on an image's grid."""

from collections.abc import Sequence
from typing import NamedTuple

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
from pfb_faceted.io.instrument.primary_beams import pattern_named
from pfb_faceted.io.ms.rephasing import cosines_about, rotation
from pfb_faceted.io.ms.selection import SelectedWindow

# A beam counts as zero where it is weaker.
FLOOR = 0.01
_SMALLEST_BOX = 32


class _Pointing(NamedTuple):
    centre: PhaseCentre
    dish_diameter: float | None


class Pointings:
    """A field points at its phase centre. Fields with the same centre and dish are one pointing."""

    def __init__(self, beam: str, parts: Sequence[SelectedWindow], centre: PhaseCentre) -> None:
        self._pattern = pattern_named(beam)
        self._centre = centre
        fields = dict.fromkeys((part.ms, group.field) for part in parts for group in part.groups)
        by_field = {
            (ms, field): _Pointing(ms.phase_centre(field), ms.dish_diameter) for ms, field in fields
        }
        self._pointings = list(dict.fromkeys(by_field.values()))
        self._numbers = {field: self._pointings.index(each) for field, each in by_field.items()}

    def __len__(self) -> int:
        return len(self._pointings)

    def numbers(self, part: SelectedWindow, fields: IndexArray) -> IndexArray:
        """Return the pointing of each FIELD_ID."""
        distinct, inverse = np.unique(fields, return_inverse=True)
        return np.array([self._numbers[part.ms, field] for field in distinct.tolist()])[inverse]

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
        dish = self._pointings[number].dish_diameter
        values = self._pattern(rays.real, rays.imag, frequency, dish).max(axis=0)
        return 1.03 * float(radii[values >= level].max(initial=0))

    def offsets(self) -> Float64Array:
        """Return the (pointing, 3) l, m and n about the image's centre."""
        return np.array([rotation(centre, self._centre)[2] for centre, _ in self._pointings])

    def check_joined(self, frequency: float) -> None:
        """Refuse a pointing whose beam at `frequency` Hz meets no other, as a calibrator's."""
        offsets = self.offsets()
        if len(self) <= 1:
            return
        for (ms, field), number in self._numbers.items():
            distances = np.sort(np.linalg.norm(offsets - offsets[number], axis=1))
            nearest_other = distances[1]
            if nearest_other > 2 * self.reach(number, frequency):
                raise OptionError(
                    f"The beam of field {field} ({ms.field_name(field)}) of {ms.name} meets no"
                    " other; choose the mosaic's fields with --fields."
                )

    def beam(self, number: int, grid: ImageGrid, frequency: float) -> tuple[Box, Float32Array]:
        """Return a box with even sides that holds a beam on the grid, and its (y, x) power there.

        The frequency is in Hz. Powers under FLOOR are set to zero.
        """
        centre, dish = self._pointings[number]
        reach = self.reach(number, frequency) / grid.cell
        east, north, _ = rotation(centre, self._centre)[2] / grid.cell
        top, bottom = _span(grid.ny // 2 + north, reach, grid.ny)
        left, right = _span(grid.nx // 2 - east, reach, grid.nx)
        box = Box(top, bottom, left, right)
        own_east, own_north, n = cosines_about(centre, self._centre, *grid.cosines(box))
        values = self._pattern(own_east, own_north, frequency, dish) if box.size else n
        return box, np.where((values >= FLOOR) & (n > 0), values, 0).astype(np.float32)

    def seen(self, grid: ImageGrid, frequency: float) -> NDArray[np.bool_]:
        """Return a (y, x) mask of the pixels that any beam reaches at `frequency` Hz."""
        is_seen = np.zeros(grid.shape, bool)
        for number in range(len(self)):
            box, values = self.beam(number, grid, frequency)
            box.view(is_seen, grid.box)[values > 0] = True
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
        if len(beams) == 1:
            effects.pointings = None
            return
        effects.footprints = []
        for (box, values), share in zip(beams, shares.tolist(), strict=True):
            screen = values / np.maximum(box.view(sensitivity, grid.box), np.float32(1e-30))
            effects.footprints.append(Footprint(box, screen, share))


def _span(middle: float, reach: float, size: int) -> tuple[int, int]:
    """Return even pixel limits [start, stop) around middle ± reach, on an axis of `size`."""
    start = max(2 * int((middle - reach) // 2), 0)
    stop = min(2 * int((middle + reach) // 2 + 1), size)
    if start >= stop:
        return 0, 0
    start = max(min(start, stop - _SMALLEST_BOX), 0)
    stop = min(max(stop, start + _SMALLEST_BOX), size)
    return start, stop
