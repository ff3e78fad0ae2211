"""The visibilities of one band, as every layer sees them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pfb_faceted.core.column_storage import ColumnStorage
from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.geometry import Box, Complex64Array, Float32Array, Float64Array, ImageGrid
from pfb_faceted.core.groups import Column, Groups
from pfb_faceted.core.rows import BandRows, Uvw

_DIGEST_MODULUS = 2**36
# The square of a value, in the band's unit, must stay within single precision.
_LARGEST = 1e15


def scan_and_antennas(keys: Any) -> tuple[Any, Any, Any]:
    """Return the index of the scan and the two antennas, of one or more baseline-scans' keys."""
    return keys >> 32, (keys >> 16) & 0xFFFF, keys & 0xFFFF


@dataclass(frozen=True)
class Reduction:
    """What is known of reduced visibilities, each the weighted mean of many in one uv cell.

    Attributes:
        cells: (visibility, 2) row and column on the twice oversampled uv grid.
        moments: (visibility, 6, 6) int16 Legendre moments of the positions within the cell.
        counts: (block,) numbers of the original visibilities.
        variances: (block,) their mean weight · |noise|², in the Measurement Sets' units.
        degrees_of_freedom: (block,) those of each variance estimate.
    """

    cells: NDArray[np.int32]
    moments: NDArray[np.int16]
    counts: Float64Array
    variances: Float64Array
    degrees_of_freedom: Float64Array


@dataclass(frozen=True)
class Footprint:
    """The part of a mosaic that one pointing sees.

    Attributes:
        box: the pixels that its primary beam reaches.
        screen: (y, x) over `box`; the primary beam divided by the mosaic's sensitivity.
        share: its fraction of the band's total weight.
        power: returns the primary beam itself, at any (3, direction) l, m and n.
    """

    box: Box
    screen: Float32Array
    share: float
    power: Callable[[Float64Array], Float64Array] | None = None

    def on(self, other: ImageGrid, grid: ImageGrid) -> "Footprint":
        """Return it on another grid with the same centre, by the nearest of `grid`'s pixels."""
        spans = (self.box.top, self.box.bottom), (self.box.left, self.box.right)
        limits, picks = [], []
        for (start, stop), size, own in zip(spans, other.shape, grid.shape, strict=True):
            nearest = np.rint((np.arange(size) - size // 2) * other.cell / grid.cell) + own // 2
            nearest = nearest.clip(0, own - 1).astype(int)
            first, last = nearest.searchsorted([start, stop]).tolist()
            # The gridder needs even sides of at least 32 pixels.
            first = max(min(first - first % 2, size - 32), 0)
            last = min(max(last + last % 2, first + 32), size)
            limits += [first, last]
            picks.append((nearest[first:last] - start).clip(-1, stop - start) + 1)
        return replace(self, box=Box(*limits), screen=np.pad(self.screen, 1)[np.ix_(*picks)])


@dataclass
class DirectionDependentEffects:
    """The primary beams and direction-dependent gains of one band.

    The solvers work on the sky times `sensitivity`, in which the noise is flat. A visibility sees
    that times its pointing's screen, times Σ_j coefficients[its gain pair, j] · screens[j].

    Attributes:
        sensitivity: (y, x); the primary beam, or the weighted rms of a mosaic's beams.
        pointings: the visibilities grouped by pointing.
        footprints: one for each group of `pointings`; none for a single pointing.
        gain_pairs: the visibilities grouped by the gain solutions of their two antennas.
        screens: (j, y, x); None where the gains are the same in all directions.
        coefficients: (gain pair, j).
        gains_screens: whether gains that are being solved for may come to need screens.
    """

    sensitivity: Float32Array | None = None
    pointings: Groups | None = None
    footprints: list[Footprint] = field(default_factory=list)
    gain_pairs: Groups | None = None
    screens: Float32Array | None = None
    coefficients: Complex64Array = field(default_factory=lambda: np.zeros((0, 0), np.complex64))
    gains_screens: bool = False

    @property
    def varies_between_visibilities(self) -> bool:
        """Whether the visibilities see the sky through more than one screen."""
        return bool(self.pointings or self.screens is not None)


@dataclass
class Visibilities:
    """This rank's contiguous share of the unflagged visibilities of one band and parameter.

    The ranks of `band_comm` hold the band between them, in the order of the Measurement Sets'
    rows. Every sum here is collective: all those ranks must make the call.

    Attributes:
        uvw: gives the (visibility, 3) coordinates of a slice, in wavelengths.
        vis: (visibility,) complex64 values in `unit` Jy.
        weight: (visibility,) float32; the MS weights divided by `weight_unit`, all positive.
        baseline_scans: groups of one baseline in one scan, whose calibration errors are alike.
            The lower 32 bits of a key tell the baseline.
        blocks: the data blocks, each of which has its own noise level.
        reduction: set if these are reduced visibilities.
        effects: set if there are primary beams or gains to apply.
        mean_frequency: ν̄, their weighted mean frequency in Hz; zero where it is not known.
        centre_shift: ln of the frequency in the band's header over ν̄.
        channel_offsets: (visibility,) float32 ν / ν̄ - 1; set if the band has several channels.
        rows: their times, antennas and channels, unless they are reduced.
    """

    uvw: Uvw
    vis: Complex64Array
    weight: Float32Array
    baseline_scans: Groups
    blocks: Groups
    unit: float = 1.0
    weight_unit: float = 1.0
    reduction: Reduction | None = None
    effects: DirectionDependentEffects | None = None
    mean_frequency: float = 0.0
    centre_shift: float = 0.0
    channel_offsets: Float32Array | None = None
    rows: BandRows | None = None

    @property
    def has_spectrum(self) -> bool:
        """Whether the sky's spectrum matters to them: they are not all at the band's centre."""
        return self.channel_offsets is not None or self.centre_shift != 0

    @property
    def band_comm(self) -> Communicator:
        return self.blocks.comm

    @property
    def storage(self) -> ColumnStorage:
        return self.blocks.storage

    @property
    def count(self) -> int:
        """The number of the band's visibilities, over all ranks."""
        return int(self.blocks.counts.sum())

    @property
    def baseline_count(self) -> int:
        """The number of the band's pairs of antennas."""
        return len(np.unique(self.baseline_scans.keys & 0xFFFFFFFF))

    @property
    def offset(self) -> int:
        """The number of the band's visibilities on lower ranks. Collective."""
        counts = self.band_comm.gather(len(self.vis))
        return int(counts[: self.band_comm.rank].sum())

    def spans(self) -> Iterator[slice]:
        """Yield slices of this rank's visibilities that are short enough to stay in cache."""
        return self.storage.spans(len(self.vis))

    def batches(self) -> Iterator[slice]:
        """Yield longer slices, for calls that have a large fixed cost."""
        return self.storage.batches(len(self.vis))

    def column(self, values: Column, kind: DTypeLike) -> NDArray[Any]:
        """Return a new (visibility,) array of dtype `kind`, filled span by span from `values`."""
        column = self.storage.new(len(self.vis), kind)
        for at in self.spans():
            column[at] = values(at)
        return column

    def grouped(self, keys: Column) -> Groups:
        """Group the band's visibilities by an integer key."""
        return Groups(keys, len(self.vis), self.band_comm, self.storage)

    def total(self, values: Column) -> float:
        """Return the sum of real `values` over the whole band, in double precision."""
        own_sum = sum(values(at).sum(dtype=float) for at in self.spans())
        return float(self.band_comm.sum(own_sum))

    def chi_square(self, residual: Complex64Array, weight: Float32Array | None = None) -> float:
        """Return Σ weight |residual|² over the whole band.

        Args:
            residual: (visibility,) in `unit` Jy.
            weight: (visibility,); by default `self.weight`.
        """
        weights = self.weight if weight is None else weight
        return self.total(lambda at: weights[at] * np.square(np.abs(residual[at]), dtype=float))

    def set_frequencies(self, centre: float, offsets: Float32Array | None) -> None:
        """Set the three fields that describe the frequencies.

        Args:
            centre: the frequency in the band's header, in Hz.
            offsets: (visibility,) ν / centre - 1, which is taken over; None for a single channel.
        """
        self.mean_frequency = centre
        if offsets is None or not self.count:
            return
        weight = self.weight
        mean = self.total(lambda at: weight[at] * offsets[at].astype(float))
        mean /= self.total(weight.__getitem__)
        for at in self.spans():
            offsets[at] = (offsets[at] - mean) / (1 + mean)
        self.channel_offsets = offsets
        self.mean_frequency = centre * (1 + mean)
        # Rounding alone leaves a mean of this size.
        self.centre_shift = -float(np.log1p(mean)) if abs(mean) > 1e-7 else 0.0

    def rescale(self, unit: float, weight_unit: float) -> None:
        """Convert `vis` to `unit` Jy and `weight` to `weight_unit` in place, clipping extremes."""
        for at in self.spans():
            parts = self.vis[at].view(np.float32)
            parts[...] = np.clip(parts * np.float64(self.unit / unit), -_LARGEST, _LARGEST)
            weights = self.weight[at] * np.float64(self.weight_unit / weight_unit)
            self.weight[at] = np.clip(weights, 1 / _LARGEST, _LARGEST)
        self.unit = unit
        self.weight_unit = weight_unit

    def divide(self, groups: Groups, gains: Complex64Array) -> None:
        """Divide the visibilities by (group,) gains in place, and scale the weights by |gain|²."""
        for at in self.spans():
            own = groups.spread(gains, at)
            self.vis[at] /= own
            self.weight[at] *= np.square(np.abs(own))

    def digest(self) -> int:
        """Return a checksum of the band's bits and their order, however it is split."""
        total = 0
        offset = self.offset
        for array in (self.uvw, self.vis, self.weight):
            for span in self.spans():
                # The band's 32-bit word number k is multiplied by 2k + 1.
                words = array[span].reshape(-1).view(np.uint32)
                words_per_visibility = len(words) // (span.stop - span.start)
                first = (offset + span.start) * words_per_visibility
                multipliers = np.arange(2 * first + 1, 2 * (first + len(words)), 2, dtype="u8")
                total += int(words @ multipliers)
        return int(self.band_comm.sum(total % _DIGEST_MODULUS)) % _DIGEST_MODULUS
