"""Primary beams that are fixed on the sky, and the pointings of a mosaic."""

from abc import abstractmethod
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.geometry import Box, Float32Array, Float64Array, ImageGrid
from pfb_faceted.core.groups import Groups
from pfb_faceted.core.rows import Rows
from pfb_faceted.core.visibilities import DirectionDependentEffects, Footprint, Visibilities
from pfb_faceted.jones.term import CENTRE, DirectionalTerm, Matrices, directions_of

# A beam counts as zero where it is weaker.
FLOOR = 0.01
_SMALLEST_BOX = 32


class Beams(DirectionalTerm):
    """Scalars. Each row has one of a few power patterns, and its key is that pointing's number.

    Args:
        rotations: (pointing, 3, 3), which turn l, m and n about the image's centre into its own.
    """

    grouping = "pointings"

    def __init__(self, rotations: Float64Array) -> None:
        self._rotations = rotations

    def __len__(self) -> int:
        return len(self._rotations)

    @abstractmethod
    def pattern(
        self, number: int, east: Float64Array, north: Float64Array, frequency: float
    ) -> Float64Array:
        """Return a pointing's power at l and m about it, which broadcast, at `frequency` Hz."""

    def matrices(self, rows: Rows, directions: Float64Array = CENTRE) -> Matrices:
        powers = np.array([self.power(n, rows.frequency, directions) for n in range(len(self))])
        voltages = np.sqrt(powers[self.keys(rows)[:, 0]] + 0j).transpose(2, 0, 1)
        return np.stack([voltages, voltages.conj()], axis=1)[..., None, None]

    def power(self, number: int, frequency: Float64Array, directions: Float64Array) -> Float64Array:
        """Return the (channel, …) power at (channel,) Hz and (3, …) l, m and n of the image."""
        east, north, n = np.tensordot(self._rotations[number], directions, 1)
        power = np.array([self.pattern(number, east, north, each) for each in frequency.tolist()])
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
        values = np.abs(self.pattern(number, rays.real, rays.imag, frequency)).max(axis=0)
        return 1.03 * float(radii[values >= level].max(initial=0))

    def offsets(self) -> Float64Array:
        """Return the (pointing, 3) l, m and n about the image's centre."""
        return self._rotations[:, 2]

    def beam(self, number: int, grid: ImageGrid, frequency: float) -> tuple[Box, Float32Array]:
        """Return a box with even sides that holds a beam on the grid, and its (y, x) power there.

        The frequency is in Hz. Powers under FLOOR are set to zero. With two sizes of dish, the
        power is negative where only one is in its first sidelobe.
        """
        reach = self.reach(number, frequency) / grid.cell
        east, north, _ = self._rotations[number, 2] / grid.cell
        top, bottom = _span(grid.ny // 2 + north, reach, grid.ny)
        left, right = _span(grid.nx // 2 - east, reach, grid.nx)
        box = Box(top, bottom, left, right)
        if not box.size:
            return box, np.zeros(box.shape, np.float32)
        values = self.power(number, np.array([frequency]), directions_of(grid, box))
        return box, values[0].astype(np.float32)

    def seen(self, grid: ImageGrid, frequency: float) -> NDArray[np.bool_]:
        """Return a (y, x) mask of the pixels that any beam reaches at `frequency` Hz."""
        is_seen = np.zeros(grid.shape, bool)
        for number in range(len(self)):
            box, values = self.beam(number, grid, frequency)
            box.view(is_seen, grid.box)[values != 0] = True
        return is_seen

    def effects(self, rows: Rows, grid: ImageGrid, frequency: float) -> DirectionDependentEffects:
        """Return what takes the true sky at `frequency` Hz to a block's (channel · row,) values."""
        groups = Groups.of(np.tile(self.keys(rows)[:, 0], len(rows.channels)), SerialCommunicator())
        footprints = [Footprint(*self.beam(n, grid, frequency), 1) for n in groups.keys.tolist()]
        return DirectionDependentEffects(pointings=groups, footprints=footprints)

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
