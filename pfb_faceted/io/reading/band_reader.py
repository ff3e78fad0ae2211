"""Reading Stokes I visibilities from Measurement Sets into bands."""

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
from pfb_faceted.core.groups import Groups
from pfb_faceted.core.visibilities import DirectionDependentEffects, Visibilities
from pfb_faceted.io.instrument.pointings import Pointings
from pfb_faceted.io.instrument.quartical_gains import GainTable
from pfb_faceted.io.instrument.solution_intervals import GainLookup
from pfb_faceted.io.ms.observation import MASK_COLUMNS, Observation, require, shares_of, usable_mask
from pfb_faceted.io.ms.rephasing import Rephaser
from pfb_faceted.io.ms.selection import SelectedWindow
from pfb_faceted.io.ms.weight_columns import WeightColumns
from pfb_faceted.io.reading.blocks import Blocking
from pfb_faceted.operators.measurement.gain_basis import pair_keys

LOSSES = ("flagged_gain", "not_finite", "bad_weight", "beyond_grid", "zero")
# Amplitudes count as huge if they are at most this fraction of all, and lie above a gap in the
# histogram of so many factors of two.
_HUGE_FRACTION = 0.05
_GAP_OCTAVES = 3
# The bit layout of a float32.
_EXPONENTS = 256
_MANTISSA_BITS = 23


class _Collector:
    """Fills one band's arrays. They have room for the whole band, but untouched pages are free.

    Args:
        extras: the further groupings to collect keys for: "pointings", "gain_pairs" or both.
        centre: the band's frequency, in Hz.
        has_channels: whether it has several channels, so that their frequencies must be kept.
    """

    def __init__(
        self,
        capacity: int,
        storage: ColumnStorage,
        extras: list[str],
        centre: float,
        *,
        has_channels: bool,
    ) -> None:
        self._centre = centre
        self._offsets = storage.new(capacity, np.float32) if has_channels else None
        self._extras = extras
        self._storage = storage
        dtypes: list[Any] = [(np.float64, 3), np.complex64, np.float32]
        dtypes += [np.int64] * (2 + len(extras))
        self._arrays = [storage.new(capacity, dtype) for dtype in dtypes]
        self._size = 0

    def add(self, frequency: Float64Array, *columns: NDArray[Any]) -> None:
        """Append frequencies, uvw, values, weights, and keys of baseline-scans, blocks, extras."""
        new = slice(self._size, self._size + len(columns[0]))
        for array, column in zip(self._arrays, columns, strict=True):
            array[new] = column
        if self._offsets is not None:
            self._offsets[new] = frequency / self._centre - 1
        self._size = new.stop
        self._storage.release()

    def visibilities(self, band_comm: Communicator) -> Visibilities:
        """Return all that has been added. Collective over `band_comm`."""
        uvw, vis, weight, *keys = (array[: self._size] for array in self._arrays)
        groups = [Groups.of(each, band_comm, self._storage) for each in keys]
        baseline_scans, blocks, *extra_groups = groups
        extras = dict(zip(self._extras, extra_groups, strict=True))
        effects = None
        if extras:
            effects = DirectionDependentEffects(
                pointings=extras.get("pointings"), gain_pairs=extras.get("gain_pairs")
            )
        visibilities = Visibilities(uvw, vis, weight, baseline_scans, blocks, effects=effects)
        offsets = None if self._offsets is None else self._offsets[: self._size]
        visibilities.set_frequencies(self._centre, offsets)
        return visibilities


def band_counts(observation: Observation, bands: Bands) -> NDArray[np.intp]:
    """Return the (band,) numbers of unflagged visibilities."""
    counts = np.zeros(len(bands), np.intp)
    for each in observation.coverage:
        np.add.at(counts, bands.index_of(each.part.frequency), each.counts[each.part.chosen])
    return counts


class BandReader:
    """Reads chosen bands of an observation, touching only their channels and this rank's rows.

    A part is the selected data of one spectral window of one Measurement Set.

    Attributes:
        losses: counts of unflagged visibilities that were left out, by their cause in LOSSES.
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
        self.weights = list(map(WeightColumns, observation.parts))
        self.keeps_zeros = observation.parts[0].ms.has_old_rules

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
        coverage = self.observation.coverage
        channel_bands = [self.bands.index_of(each.part.window.frequency) for each in coverage]
        extras = []
        if self.pointings:
            extras.append("pointings")
        if self.gain_lookup:
            extras.append("gain_pairs")

        chosen = np.unique(np.concatenate([each.part.frequency for each in coverage]))
        channel_counts = np.bincount(self.bands.index_of(chosen), minlength=len(self.bands))
        collectors = {}
        # Bands that need the same share of a part's rows are read in one pass.
        passes: dict[tuple[int, tuple[float, float]], list[int]] = defaultdict(list)
        for band, band_comm in band_comms.items():
            part_sizes = [
                int(each.counts[band_of == band].sum())
                for each, band_of in zip(coverage, channel_bands, strict=True)
            ]
            collectors[band] = _Collector(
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
            is_wanted = np.isin(channel_bands[index], wanted) & coverage[index].part.chosen
            self._read_part(index, np.flatnonzero(is_wanted), share, collectors)
        return {
            band: collectors.pop(band).visibilities(band_comm)
            for band, band_comm in band_comms.items()
        }

    def _read_part(
        self,
        index: int,
        channels: IndexArray,
        share: tuple[float, float],
        collectors: dict[int, _Collector],
    ) -> None:
        """Add some channels of a part to their bands, for the fractions `share` of its rows."""
        part = self.observation.parts[index]
        required = [*MASK_COLUMNS, *part.ms.scans.columns, *part.columns]
        gains = self._gains[index]
        rephaser = Rephaser(part, self.observation.centre)
        weights = self.weights[index]
        frequency = part.window.frequency[channels]
        band_of = self.bands.index_of(frequency)
        for chunk in part.ms.chunks(part.groups, required + weights.names, channels, share):
            chunk["weights"] = weights.of(chunk)
            if chunk["weights"] is None:
                require(chunk, ["WEIGHT"], part)
            require(chunk, required, part)
            chunk["scan"] = part.ms.scans.keys(chunk)
            delay = rephaser.turn(chunk)
            mask = usable_mask(chunk, part, channels, self.observation.selection)
            if not self.keeps_zeros:
                self._leave_out_zeros(chunk, part, mask)
            baseline_scans = self.blocking.baseline_scan_keys(part.ms, chunk)
            if gains:
                self._correct(chunk, gains.stokes_factors(chunk, channels), mask)
            extras = self._extra_keys(part, chunk, channels, mask)
            for band in set(band_of.tolist()):
                rows, columns = np.nonzero(mask & (band_of == band))
                uvw = chunk["UVW"][rows] * (frequency[columns, None] / LIGHT_SPEED)
                vis, weight = _stokes_i(chunk, part, rows, columns)
                if delay is not None:
                    vis *= np.exp(2j * np.pi / LIGHT_SPEED * delay[rows] * frequency[columns])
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
                blocks = self.blocking.keys(index, chunk, rows, uvw)
                collectors[band].add(
                    frequency[columns],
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
        """Put the Stokes I factors in the chunk, and clear `mask` where they cannot be used.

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


def _stokes_i(
    chunk: dict[str, Any], part: SelectedWindow, rows: IndexArray, columns: IndexArray
) -> tuple[Complex64Array, Float32Array]:
    """Return Stokes I and its inverse variance, which is NaN if a correlation has a bad weight.

    The first of `part.columns` holds the data, and any others are subtracted from it.
    """
    data, *subtracted = (chunk[name] for name in part.columns)
    parallel_hands = part.window.parallel_hands
    has_gains = "factors" in chunk
    correlations = range(data.shape[2]) if has_gains else parallel_hands
    weights = np.broadcast_to(chunk["weights"], data.shape)
    total = np.zeros(len(rows), np.complex64)
    variance = np.zeros(len(rows))
    with np.errstate(all="ignore"):
        for correlation in correlations:
            at = (rows, columns, correlation)
            factor = chunk["factors"][at] if has_gains else np.float32(1 / len(parallel_hands))
            weight = weights[at].astype(np.float64)
            is_valid = np.isfinite(weight) & (weight > 0)
            added_variance = np.where(is_valid, np.abs(factor) ** 2 / weight, np.nan)
            np.add(total, factor * data[at], out=total, where=factor != 0)
            np.add(variance, added_variance, out=variance, where=factor != 0)
        for other, correlation in product(subtracted, parallel_hands):
            total -= other[rows, columns, correlation] / len(parallel_hands)
        return total, (1 / variance).astype(np.float32)
