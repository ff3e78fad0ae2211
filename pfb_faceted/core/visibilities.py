"""The visibilities of one band, as every layer sees them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pfb_faceted.core.column_storage import ColumnStorage
from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.geometry import Box, Complex64Array, Float32Array, Float64Array
from pfb_faceted.core.groups import Column, Groups

_DIGEST_MODULUS = 2**36
# The square of a value, in the band's unit, must stay within single precision.
_LARGEST = 1e15


@dataclass(frozen=True)
class Reduction:
    """What is known of samples that are each the weighted mean of many in one uv cell.

    Attributes:
        cells: (sample, 2) row and column on the twice oversampled uv grid.
        moments: (sample, 6, 6) int16 Legendre moments of the positions within the cell.
        counts: (block,) numbers of the original samples.
        variances: (block,) their mean weight · |noise|², in the sets' units.
        degrees_of_freedom: (block,) the degrees of freedom behind those.
    """

    cells: NDArray[np.int32]
    moments: NDArray[np.int16]
    counts: Float64Array
    variances: Float64Array
    degrees_of_freedom: Float64Array


@dataclass(frozen=True)
class Footprint:
    """A pointing: its beam over the mosaic's sensitivity on `box`, and its share of the weight."""

    box: Box
    screen: Float32Array
    share: float


@dataclass
class DirectionDependentEffects:
    """What beams and direction-dependent gains do to the sky that one band's samples see.

    The solvers work on the sky times `sensitivity`, in which the noise is flat. A sample sees that
    times its pointing's screen, times Σ_j coefficients[its link, j] · screens[j].

    Attributes:
        sensitivity: (y, x); the beam, or the weighted rms of a mosaic's beams.
        footprints: one for each group of `pointings`; none for a single pointing.
        gain_pairs: the samples that share both antennas' gains.
        screens: (j, y, x); none where the gains are the same in all directions.
    """

    sensitivity: Float32Array | None = None
    pointings: Groups | None = None
    footprints: list[Footprint] = field(default_factory=list)
    gain_pairs: Groups | None = None
    screens: Float32Array | None = None
    coefficients: Complex64Array = field(default_factory=lambda: np.zeros((0, 0), np.complex64))


@dataclass
class Visibilities:
    """This rank's run of the unflagged Stokes I samples of one band.

    The ranks of `band_comm` hold the band between them, in the order of the sets' rows.
        Every sum here
    is over all of them, so all must ask for it.

    Attributes:
        uvw: (sample, 3) coordinates in wavelengths.
        vis: (sample,) values in `unit` Jy.
        weight: (sample,) the sets' own weights over `weight_unit`; all positive.
        baseline_scans: the samples of one baseline in one scan, whose calibration errors are alike.
        blocks: the data blocks, each of which has its own noise level.
    """

    uvw: Float64Array
    vis: Complex64Array
    weight: Float32Array
    baseline_scans: Groups
    blocks: Groups
    unit: float = 1.0
    weight_unit: float = 1.0
    reduction: Reduction | None = None
    effects: DirectionDependentEffects | None = None

    @property
    def band_comm(self) -> Communicator:
        return self.blocks.comm

    @property
    def storage(self) -> ColumnStorage:
        return self.blocks.storage

    @property
    def count(self) -> int:
        return int(self.blocks.counts.sum())

    @property
    def offset(self) -> int:
        """The number of the band's samples on earlier ranks."""
        return int(self.band_comm.gather(len(self.vis))[: self.band_comm.rank].sum())

    def spans(self) -> Iterator[slice]:
        return self.storage.spans(len(self.vis))

    def batches(self) -> Iterator[slice]:
        return self.storage.batches(len(self.vis))

    def column(self, values: Column, kind: DTypeLike) -> NDArray[Any]:
        """Return a new column, filled span by span."""
        column = self.storage.new(len(self.vis), kind)
        for at in self.spans():
            column[at] = values(at)
        return column

    def grouped(self, keys: Column) -> Groups:
        return Groups(keys, len(self.vis), self.band_comm, self.storage)

    def total(self, values: Column) -> float:
        return float(self.band_comm.sum(sum(values(at).sum(dtype=float) for at in self.spans())))

    def chi_square(self, residual: Complex64Array, weight: Float32Array | None = None) -> float:
        """Return Σ weight |residual|², by default with the sets' own weights."""
        weights = self.weight if weight is None else weight
        return self.total(lambda at: weights[at] * np.square(np.abs(residual[at]), dtype=float))

    def rescale(self, unit: float, weight_unit: float) -> None:
        """Change the units in place."""
        for at in self.spans():
            parts = self.vis[at].view(np.float32)
            parts[...] = np.clip(parts * np.float64(self.unit / unit), -_LARGEST, _LARGEST)
            weights = self.weight[at] * np.float64(self.weight_unit / weight_unit)
            self.weight[at] = np.clip(weights, 1 / _LARGEST, _LARGEST)
        self.unit, self.weight_unit = unit, weight_unit

    def divide(self, groups: Groups, gains: Complex64Array) -> None:
        """Take (group,) gains out of the values in place, and keep the weights right."""
        for at in self.spans():
            own = groups.spread(gains, at)
            self.vis[at] /= own
            self.weight[at] *= np.square(np.abs(own))

    def digest(self) -> int:
        """Return a checksum of the band's bits and their order, however it is split."""
        total, first = 0, self.offset
        for array in (self.uvw, self.vis, self.weight):
            for span in self.spans():
                words = array[span].reshape(-1).view(np.uint32)
                at = (first + span.start) * (array[0].nbytes // 4)
                total += int(words @ np.arange(2 * at + 1, 2 * (at + len(words)), 2, dtype="u8"))
        return int(self.band_comm.sum(total % _DIGEST_MODULUS)) % _DIGEST_MODULUS
