"""The pointings of an observation, and their primary beams on an image's grid."""

from collections.abc import Sequence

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


class Pointings:
    """A field points at its phase centre. Fields with the same centre and dish are one pointing."""

    def __init__(self, beam: str, parts: Sequence[SelectedWindow], centre: PhaseCentre) -> None:
        self._pattern, self._centre = pattern_named(beam), centre
        fields = dict.fromkeys((part.ms, group.field) for part in parts for group in part.groups)
        aims = {(ms, field): (ms.phase_centre(field), ms.dish_diameter) for ms, field in fields}
        self._aims = list(dict.fromkeys(aims.values()))
        self._numbers = {field: self._aims.index(aim) for field, aim in aims.items()}

    def __len__(self) -> int:
        return len(self._aims)

    def numbers(self, part: SelectedWindow, fields: IndexArray) -> IndexArray:
        """Return the pointing of each FIELD_ID."""
        distinct, places = np.unique(fields, return_inverse=True)
        return np.array([self._numbers[part.ms, field] for field in distinct.tolist()])[places]

    def reach(self, number: int, frequency: float, level: float = FLOOR) -> float:
        """Return the direction cosine beyond which a beam stays under a level."""
        radii, turns = np.geomspace(1e-6, 1, 1000), np.exp(2j * np.pi * np.arange(16) / 16)[:, None]
        rays = turns * radii
        values = self._pattern(rays.real, rays.imag, frequency, self._aims[number][1]).max(axis=0)
        return 1.03 * float(radii[values >= level].max(initial=0))

    def offsets(self) -> Float64Array:
        """Return the (pointing, 3) l, m and n about the image's centre."""
        return np.array([rotation(centre, self._centre)[2] for centre, _ in self._aims])

    def check_joined(self, frequency: float) -> None:
        """Refuse a pointing that is far from all others, as a calibrator's is."""
        offsets = self.offsets()
        for (ms, field), number in self._numbers.items() if len(self) > 1 else ():
            if np.sort(np.linalg.norm(offsets - offsets[number], axis=1))[1] > 2 * self.reach(
                number, frequency
            ):
                raise OptionError(
                    f"The beam of field {field} ({ms.field_name(field)}) of {ms.name} meets no"
                    " other; choose the mosaic's fields with --fields."
                )

    def beam(self, number: int, grid: ImageGrid, frequency: float) -> tuple[Box, Float32Array]:
        """Return a box with even sides around all of a beam that is on the grid, and its values."""
        (centre, dish), reach = self._aims[number], self.reach(number, frequency) / grid.cell
        east, north, _ = rotation(centre, self._centre)[2] / grid.cell
        rows, columns = (
            _span(grid.ny // 2 + north, reach, grid.ny),
            _span(grid.nx // 2 - east, reach, grid.nx),
        )
        box = Box(*rows, *columns)
        own_east, own_north, n = cosines_about(centre, self._centre, *grid.cosines(box))
        values = self._pattern(own_east, own_north, frequency, dish) if box.size else n
        return box, np.where((values >= FLOOR) & (n > 0), values, 0).astype(np.float32)

    def seen(self, grid: ImageGrid, frequency: float) -> NDArray[np.bool_]:
        """Return the pixels that any beam reaches."""
        is_seen = np.zeros(grid.shape, bool)
        for number in range(len(self)):
            box, values = self.beam(number, grid, frequency)
            box.view(is_seen, grid.box)[values > 0] = True
        return is_seen

    def attach(self, visibilities: Visibilities, grid: ImageGrid, frequency: float) -> None:
        """Give one band's `effects` their sensitivity and footprints."""
        effects = visibilities.effects
        assert effects
        assert effects.pointings
        shares, squares = (
            effects.pointings.sum(visibilities.weight),
            np.zeros(grid.shape, np.float32),
        )
        beams = [self.beam(number, grid, frequency) for number in effects.pointings.keys.tolist()]
        shares /= shares.sum()
        for (box, values), share in zip(beams, shares.tolist(), strict=True):
            box.view(squares, grid.box)[...] += share * values**2
        effects.sensitivity = total = np.sqrt(squares)
        if len(beams) == 1:
            effects.pointings = None
            return
        effects.footprints = [
            Footprint(box, values / np.maximum(box.view(total, grid.box), np.float32(1e-30)), share)
            for (box, values), share in zip(beams, shares.tolist(), strict=True)
        ]


def _span(middle: float, reach: float, size: int) -> tuple[int, int]:
    start, stop = (
        max(2 * int((middle - reach) // 2), 0),
        min(2 * int((middle + reach) // 2 + 1), size),
    )
    if start >= stop:
        return 0, 0
    start = max(min(start, stop - _SMALLEST_BOX), 0)
    return start, min(max(stop, start + _SMALLEST_BOX), size)
