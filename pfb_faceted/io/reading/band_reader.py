"""Reading the visibilities of one Stokes parameter from Measurement Sets into bands."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.column_storage import ColumnStorage
from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.errors import OptionError
from pfb_faceted.core.geometry import (
    LIGHT_SPEED,
    Bands,
    Complex64Array,
    Float32Array,
    Float64Array,
    ImageGrid,
    IndexArray,
)
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.io.instrument.pointings import Pointings
from pfb_faceted.io.instrument.quartical_gains import GainTable
from pfb_faceted.io.instrument.solution_intervals import GainLookup
from pfb_faceted.io.ms.feed_rotation import ROTATION_COLUMNS
from pfb_faceted.io.ms.observation import MASK_COLUMNS, Observation, require, shares_of, usable_mask
from pfb_faceted.io.ms.rephasing import Rephaser
from pfb_faceted.io.ms.selection import SelectedWindow
from pfb_faceted.io.ms.spectral_frames import FRAME_COLUMNS
from pfb_faceted.io.ms.weight_columns import WeightColumns
from pfb_faceted.io.reading.blocks import Blocking
from pfb_faceted.io.reading.channel_maps import Picks, channel_maps
from pfb_faceted.io.reading.collector import Collector
from pfb_faceted.io.reading.stokes_factors import varying_factors
from pfb_faceted.operators.measurement.gain_basis import pair_keys

LOSSES = ("flagged_gain", "not_finite", "bad_weight", "beyond_grid", "zero")
# Amplitudes count as huge if they are at most this fraction of all, and lie above a gap in the
# histogram of so many factors of two.
_HUGE_FRACTION = 0.05
_GAP_OCTAVES = 3
# The bit layout of a float32.
_EXPONENTS = 256
_MANTISSA_BITS = 23


class BandReader:
    """Reads chosen bands of an observation, touching only their channels and this rank's rows.

    A part is the selected data of one spectral window of one Measurement Set.

    Attributes:
        losses: counts of unflagged visibilities that were left out, by their cause in LOSSES.
        kept: the number of visibilities that this rank has been given.
        weights: each part's columns of weights.
        keeps_zeros: whether visibilities that are exactly zero count as measurements.
        pointings: if set before reading, the visibilities' `effects` group them by pointing.
        gain_lookup: likewise, by gain pair.
    """

    def __init__(
        self, observation: Observation, bands: Bands, grid: ImageGrid, blocking: Blocking
    ) -> None:
        self.observation = observation
        self.bands = bands
        self.grid = grid
        self.blocking = blocking
        # For each part, a histogram of the amplitudes' binary exponents.
        self._exponent_counts = np.zeros((len(observation.parts), _EXPONENTS))
        self._gains = list(map(_gains_of, observation.parts))
        self.pointings: Pointings | None = None
        self.gain_lookup: GainLookup | None = None
        self.losses: Counter[str] = Counter()
        self.kept = 0
        self._maps = channel_maps(observation, bands)
        self.weights = list(map(WeightColumns, observation.parts))
        self.keeps_zeros = False

    def read(
        self,
        band_comms: Mapping[int, Communicator],
        new_storage: Callable[[], ColumnStorage] = ColumnStorage,
    ) -> dict[int, Visibilities]:
        """Return this rank's visibilities of each band; those of a flagged band are empty.

        Args:
            band_comms: the bands to read, each with its band communicator.
            new_storage: makes the storage for one band.
        """
        extras = []
        if self.pointings:
            extras.append("pointings")
        if self.gain_lookup:
            extras.append("gain_pairs")

        chosen = np.unique(
            np.concatenate([e.frequency * e.frame_factor for e in self.observation.parts])
        )
        if self.observation.axis:
            chosen = self.observation.axis.centre
        channel_counts = np.bincount(self.bands.index_of(chosen), minlength=len(self.bands))
        collectors = {}
        # Bands that need the same share of a part's rows are read in one pass.
        passes: dict[tuple[int, tuple[float, float]], list[int]] = defaultdict(list)
        for band, band_comm in band_comms.items():
            part_sizes = [int(each.capacities[band]) for each in self._maps]
            collectors[band] = Collector(
                sum(part_sizes),
                new_storage(),
                extras,
                float(self.bands.centre[band]),
                has_channels=channel_counts[band] > 1,
            )
            for index, share in enumerate(shares_of(part_sizes, band_comm)):
                if part_sizes[index]:
                    passes[index, share].append(band)
        for (index, share), wanted in sorted(passes.items()):
            self._read_part(index, wanted, share, collectors)
        return {
            band: collectors.pop(band).visibilities(band_comm)
            for band, band_comm in band_comms.items()
        }

    def _read_part(
        self,
        index: int,
        bands: list[int],
        share: tuple[float, float],
        collectors: dict[int, Collector],
    ) -> None:
        """Add a part's visibilities to some bands, for the fractions `share` of its rows."""
        part = self.observation.parts[index]
        required = [*MASK_COLUMNS, *part.ms.scans.columns, *part.columns]
        if part.conversion:
            required = list(dict.fromkeys([*required, *FRAME_COLUMNS]))
        if part.feed_rotation:
            required = list(dict.fromkeys([*required, *ROTATION_COLUMNS]))
        gains = self._gains[index]
        rephaser = Rephaser(part, self.observation.centre)
        weights = self.weights[index]
        channel_map = self._maps[index]
        channels = channel_map.channels_of(bands)
        frequency = part.window.frequency[channels]
        for chunk in part.ms.chunks(part.groups, required + weights.names, channels, share):
            chunk["weights"] = weights.of(chunk)
            if chunk["weights"] is None:
                require(chunk, ["WEIGHT"], part)
            require(chunk, required, part)
            if part.has_wsclean_weights:
                chunk["weights"] = chunk["weights"][..., part.hands].min(axis=2, keepdims=True)
            chunk["scan"] = part.ms.scans.keys(chunk)
            delay = rephaser.turn(chunk)
            mask = usable_mask(chunk, part, channels, self.observation.selection)
            if not self.keeps_zeros:
                self._leave_out_zeros(chunk, part, mask)
            baseline_scans = self.blocking.baseline_scan_keys(part.ms, chunk)
            if gains or part.feed_rotation:
                self._correct(chunk, varying_factors(part, gains, chunk, channels), mask)
            if part.feed_rotation and len(part.columns) > 1:
                chunk["plain_factors"] = varying_factors(part, None, chunk, channels)
            extras = self._extra_keys(part, chunk, channels, mask)
            for band in bands:
                picks = channel_map.picks(band, chunk, channels, mask)
                rows = picks.rows
                columns = picks.nearest
                in_frame = picks.frequency
                vis, weight, observed = _visibilities(chunk, part, picks, frequency, delay)
                uvw = chunk["UVW"][rows] * (observed[:, None] / LIGHT_SPEED)
                # One orientation for each baseline, whichever antenna the MS names first.
                swapped = (chunk["ANTENNA1"] > chunk["ANTENNA2"])[rows]
                uvw[swapped] = -uvw[swapped]
                vis[swapped] = vis[swapped].conj()
                keep = self._valid(uvw, vis, weight)
                if not keep.all():
                    uvw = uvw[keep]
                    vis = vis[keep]
                    weight = weight[keep]
                    rows = rows[keep]
                    columns = columns[keep]
                    in_frame = in_frame[keep]
                self.kept += len(vis)
                blocks = self.blocking.keys(index, chunk, rows, uvw)
                collectors[band].add(
                    in_frame,
                    uvw,
                    vis,
                    weight,
                    baseline_scans[rows],
                    blocks,
                    *(each[rows, columns] for each in extras),
                )
                exponents = np.abs(vis).view(np.int32) >> _MANTISSA_BITS
                self._exponent_counts[index] += np.bincount(exponents, minlength=_EXPONENTS)

    def _leave_out_zeros(
        self, chunk: dict[str, Any], part: SelectedWindow, mask: NDArray[np.bool_]
    ) -> None:
        """Clear `mask` where a parallel hand is exactly zero, as calibration programs leave it."""
        for hand in part.window.parallel_hands:
            is_zero = mask & (chunk[part.columns[0]][..., hand] == 0)
            self.losses["zero"] += int(np.count_nonzero(is_zero))
            mask &= ~is_zero

    def _extra_keys(
        self,
        part: SelectedWindow,
        chunk: dict[str, Any],
        channels: IndexArray,
        mask: NDArray[np.bool_],
    ) -> list[IndexArray]:
        """Return (row, channel) keys of pointings and gain pairs; mask out data without gains."""
        keys = []
        if self.pointings:
            keys.append(self.pointings.numbers(part, chunk)[:, None])
        if self.gain_lookup:
            solutions = self.gain_lookup.solutions(part, chunk, channels)
            is_lost = (solutions < 0).any(axis=0)
            self.losses["flagged_gain"] += int((mask & is_lost).sum())
            mask &= ~is_lost
            is_swapped = (chunk["ANTENNA1"] > chunk["ANTENNA2"])[:, None]
            first, second = np.where(is_swapped, solutions[::-1], solutions)
            keys.append(pair_keys(first, second))
        return [np.broadcast_to(each, mask.shape) for each in keys]

    def _correct(
        self, chunk: dict[str, Any], factors: Complex64Array, mask: NDArray[np.bool_]
    ) -> None:
        """Put the factors in the chunk, and clear `mask` where they cannot be used.

        A visibility is left out if its gain is flagged, or if its correction needs a correlation
        that is flagged.
        """
        is_lost = (np.isnan(factors) | (chunk["FLAG"] & (factors != 0))).any(axis=2)
        self.losses["flagged_gain"] += int((mask & is_lost).sum())
        mask &= ~is_lost
        chunk["factors"] = factors

    def huge_values(self, comm: Communicator) -> Counter[str]:
        """Count, by Measurement Set, the few amplitudes that lie far above all the others.

        A real sky leaves no wide gap in the histogram of amplitudes. Collective over `comm`.
        """
        # Exponent 0 is that of zeros and subnormal numbers.
        histograms = comm.sum(self._exponent_counts)[:, 1:]
        at_or_above = np.cumsum(histograms.sum(axis=0)[::-1])[::-1]
        total = at_or_above[0]
        is_empty = at_or_above[:-_GAP_OCTAVES] == at_or_above[_GAP_OCTAVES:]
        starts_gap = is_empty & (at_or_above[:-_GAP_OCTAVES] <= _HUGE_FRACTION * total)
        is_huge = np.r_[np.cumsum(starts_gap), [starts_gap.any()] * _GAP_OCTAVES].astype(bool)
        found = Counter[str]()
        for part, counts in zip(self.observation.parts, histograms * is_huge, strict=True):
            found[part.ms.name] += int(counts.sum())
        return +found  # The unary plus drops counts of zero.

    def _valid(
        self, uvw: Float64Array, vis: Complex64Array, weight: Float32Array
    ) -> NDArray[np.bool_]:
        """Return which visibilities can be imaged, and count the rest in `losses`."""
        tests = {
            "not_finite": np.isfinite(vis),
            "bad_weight": np.isfinite(weight) & (weight > 0),
            "beyond_grid": np.maximum(abs(uvw[:, 0]), abs(uvw[:, 1])) * self.grid.cell < 0.5,
        }
        keep = np.ones(len(vis), bool)
        for reason, passed in tests.items():
            self.losses[reason] += int((keep & ~passed).sum())
            keep &= passed
        return keep


def _gains_of(part: SelectedWindow) -> GainTable | None:
    gains = GainTable(part.gain_table, part) if part.gain_table else None
    if gains and gains.directions > 1:
        raise OptionError(f"{gains.name} is direction-dependent; give it as --dde-table.")
    return gains


def _visibilities(
    chunk: dict[str, Any],
    part: SelectedWindow,
    picks: Picks,
    frequency: Float64Array,
    delay: Float64Array | None,
) -> tuple[Complex64Array, Float32Array, Float64Array]:
    """Return the (visibility,) values, their weights, and the frequencies of their observation.

    Args:
        frequency: (channel,) that of the chunk's channels in the Measurement Set, in Hz.
        delay: the (row,) result of `Rephaser.turn`.
    """

    def rephased(rows: IndexArray, columns: IndexArray) -> tuple[Complex64Array, Float32Array]:
        vis, weight = _stokes(chunk, part, rows, columns)
        if delay is not None:
            vis *= np.exp(2j * np.pi / LIGHT_SPEED * delay[rows] * frequency[columns])
        return vis, weight

    if picks.shares is None:
        return *rephased(picks.rows, picks.nearest), frequency[picks.nearest]
    total = np.zeros(len(picks.rows), np.complex64)
    variance = np.zeros(len(picks.rows))
    with np.errstate(all="ignore"):
        for columns, shares in zip(picks.columns, picks.shares, strict=True):
            used = np.flatnonzero(shares)
            vis, weight = rephased(picks.rows[used], columns[used])
            total[used] += shares[used] * vis
            variance[used] += shares[used] ** 2 / weight
        observed = np.sum(picks.shares * frequency[picks.columns], axis=0)
        return total, (1 / variance).astype(np.float32), observed


def _stokes(
    chunk: dict[str, Any], part: SelectedWindow, rows: IndexArray, columns: IndexArray
) -> tuple[Complex64Array, Float32Array]:
    """Return the parameter and its inverse variance, which is NaN if any weight in it is bad.

    The first of `part.columns` holds the data, and any others are subtracted from it.
    """
    data, *subtracted = (chunk[name] for name in part.columns)
    factors = {
        hand: np.complex64(e) if e.imag else np.float32(e.real) for hand, e in part.factors.items()
    }
    has_gains = "factors" in chunk
    correlations = range(data.shape[2]) if has_gains else factors
    weights = np.broadcast_to(chunk["weights"], data.shape)
    total = np.zeros(len(rows), np.complex64)
    variance = np.zeros(len(rows))
    with np.errstate(all="ignore"):
        for correlation in correlations:
            at = (rows, columns, correlation)
            factor = chunk["factors"][at] if has_gains else factors[correlation]
            weight = weights[at].astype(np.float64)
            is_valid = np.isfinite(weight) & (weight > 0)
            added_variance = np.where(is_valid, np.abs(factor) ** 2 / weight, np.nan)
            np.add(total, factor * data[at], out=total, where=factor != 0)
            np.add(variance, added_variance, out=variance, where=factor != 0)
        for other, correlation in product(subtracted, range(data.shape[2])):
            at = (rows, columns, correlation)
            factor = (
                chunk["plain_factors"][at] if part.feed_rotation else factors.get(correlation, 0)
            )
            np.subtract(total, factor * other[at], out=total, where=factor != 0)
        return total, (1 / variance).astype(np.float32)
