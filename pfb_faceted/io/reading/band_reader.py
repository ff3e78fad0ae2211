"""Reading Stokes I samples into bands."""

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
from pfb_faceted.io.reading.blocks import Blocking
from pfb_faceted.operators.measurement.gain_basis import pair_keys

LOSSES = ("flagged_gain", "not_finite", "bad_weight", "beyond_grid")
# Huge values are at most this share of all, beyond a gap of so many factors of two.
_FEW, _GAP = 0.05, 3


class _Collector:
    """Fills one band's arrays. They have room for the whole band, but untouched pages are free."""

    def __init__(self, capacity: int, storage: ColumnStorage, extras: list[str]) -> None:
        self._extras = extras
        kinds: list[Any] = [(np.float64, 3), np.complex64, np.float32]
        kinds += [np.int64] * (2 + len(extras))
        self._storage, self._arrays = storage, [storage.new(capacity, kind) for kind in kinds]
        self._size = 0

    def add(self, *columns: NDArray[Any]) -> None:
        """Append coordinates, values, weights, and the keys of tracks, blocks and the extras."""
        new = slice(self._size, self._size + len(columns[0]))
        for array, column in zip(self._arrays, columns, strict=True):
            array[new] = column
        self._size = new.stop
        self._storage.release()

    def visibilities(self, band_comm: Communicator) -> Visibilities:
        uvw, vis, weight, *keys = (array[: self._size] for array in self._arrays)
        baseline_scans, blocks, *groups = (
            Groups.of(each, band_comm, self._storage) for each in keys
        )
        extras = dict(zip(self._extras, groups, strict=True))
        effects = DirectionDependentEffects(
            pointings=extras.get("pointings"), gain_pairs=extras.get("links")
        )
        return Visibilities(
            uvw, vis, weight, baseline_scans, blocks, effects=effects if extras else None
        )


def band_counts(observation: Observation, bands: Bands) -> NDArray[np.intp]:
    """Return the number of unflagged visibilities in each band."""
    counts = np.zeros(len(bands), np.intp)
    for each in observation.coverage:
        np.add.at(counts, bands.index_of(each.part.frequency), each.counts[each.part.chosen])
    return counts


class BandReader:
    """Reads chosen bands of an observation, touching only their channels and this rank's rows.

    Attributes:
        losses: counts of unflagged visibilities that were left out, by their cause in LOSSES.
        row_weights: for each part, whether it had no weight for each channel.
        pointings, gain_lookup: if set before reading, they group the samples for their `effects`.
    """

    def __init__(
        self, observation: Observation, bands: Bands, grid: ImageGrid, blocking: Blocking
    ) -> None:
        self.observation, self.bands, self.grid, self.blocking = observation, bands, grid, blocking
        # For each part, the values whose sizes have each binary exponent.
        self._sizes = np.zeros((len(observation.parts), 256))
        self._gains = list(map(_gains_of, observation.parts))
        self.pointings: Pointings | None = None
        self.gain_lookup: GainLookup | None = None
        self.losses: Counter[str] = Counter()
        self.row_weights = np.zeros(len(observation.parts), bool)
        scans = {(part.ms.name, group.scan) for part in observation.parts for group in part.groups}
        names = list(dict.fromkeys(part.ms.name for part in observation.parts))
        ordered = sorted(scans, key=lambda scan: (names.index(scan[0]), scan[1]))
        self._scan_numbers = {scan: number for number, scan in enumerate(ordered)}

    def read(
        self,
        band_ranks: Mapping[int, Communicator],
        new_storage: Callable[[], ColumnStorage] = ColumnStorage,
    ) -> dict[int, Visibilities]:
        """Return the samples of each band that is given its crew; a flagged band has none."""
        coverage = self.observation.coverage
        band_of = [self.bands.index_of(each.part.window.frequency) for each in coverage]
        collectors, extras = (
            {},
            ["pointings"] * bool(self.pointings) + ["links"] * bool(self.gain_lookup),
        )
        # For each part and run of its rows, the bands that want it.
        passes: dict[tuple[int, tuple[float, float]], list[int]] = defaultdict(list)
        for band, band_comm in band_ranks.items():
            sizes = [
                int(c.counts[of == band].sum()) for c, of in zip(coverage, band_of, strict=True)
            ]
            collectors[band] = _Collector(sum(sizes), new_storage(), extras)
            for index, share in enumerate(shares_of(sizes, band_comm)):
                if sizes[index]:
                    passes[index, share].append(band)
        for (index, share), wanted in sorted(passes.items()):
            channels = np.flatnonzero(np.isin(band_of[index], wanted) & coverage[index].part.chosen)
            self._read_part(index, channels, share, collectors)
        return {
            band: collectors.pop(band).visibilities(band_comm)
            for band, band_comm in band_ranks.items()
        }

    def _read_part(
        self,
        index: int,
        channels: IndexArray,
        share: tuple[float, float],
        collectors: dict[int, _Collector],
    ) -> None:
        part = self.observation.parts[index]
        required = [*MASK_COLUMNS, "SCAN_NUMBER", "TIME", *part.columns]
        gains = self._gains[index]
        rephaser = Rephaser(part, self.observation.centre)
        weights = [name for name in ("WEIGHT_SPECTRUM", "WEIGHT") if name in part.ms.columns]
        frequency = part.window.frequency[channels]
        band_of = self.bands.index_of(frequency)
        for chunk in part.ms.chunks(part.groups, required + weights, channels, share):
            if "WEIGHT_SPECTRUM" not in chunk:
                require(chunk, ["WEIGHT"], part)
                self.row_weights[index] = True
                chunk["WEIGHT_SPECTRUM"] = chunk["WEIGHT"][:, None, :]
            require(chunk, required, part)
            delay = rephaser.turn(chunk)
            mask = usable_mask(chunk, part, channels, self.observation.selection)
            baseline_scans = self._track_keys(part.ms.name, chunk)
            if gains:
                self._correct(chunk, gains.stokes_factors(chunk, channels), mask)
            extras = self._extra_keys(part, chunk, channels, mask)
            for band in set(band_of.tolist()):
                rows, columns = np.nonzero(mask & (band_of == band))
                uvw = chunk["UVW"][rows] * (frequency[columns, None] / LIGHT_SPEED)
                vis, weight = _stokes_i(chunk, part, rows, columns)
                if delay is not None:
                    vis *= np.exp(2j * np.pi / LIGHT_SPEED * delay[rows] * frequency[columns])
                # One orientation for each baseline, whichever antenna the set names first.
                swapped = (chunk["ANTENNA1"] > chunk["ANTENNA2"])[rows]
                uvw[swapped], vis[swapped] = -uvw[swapped], vis[swapped].conj()
                keep = self._screen(uvw, vis, weight)
                if not keep.all():
                    uvw, vis, weight, rows = uvw[keep], vis[keep], weight[keep], rows[keep]
                    columns = columns[keep]
                blocks = self.blocking.keys(index, chunk, rows, uvw)
                collectors[band].add(
                    uvw,
                    vis,
                    weight,
                    baseline_scans[rows],
                    blocks,
                    *(each[rows, columns] for each in extras),
                )
                self._sizes[index] += np.bincount(np.abs(vis).view(np.int32) >> 23, minlength=256)

    def _extra_keys(
        self,
        part: SelectedWindow,
        chunk: dict[str, Any],
        channels: IndexArray,
        mask: NDArray[np.bool_],
    ) -> list[IndexArray]:
        """Return (row, channel) keys, and leave out the samples that have no gains."""
        keys = [self.pointings.numbers(part, chunk["FIELD_ID"])[:, None]] if self.pointings else []
        if self.gain_lookup:
            ends = self.gain_lookup.solutions(part, chunk, channels)
            is_lost = (ends < 0).any(axis=0)
            self.losses["flagged_gain"] += int((mask & is_lost).sum())
            mask &= ~is_lost
            is_swapped = (chunk["ANTENNA1"] > chunk["ANTENNA2"])[:, None]
            keys.append(pair_keys(*np.where(is_swapped, ends[::-1], ends)))
        return [np.broadcast_to(each, mask.shape) for each in keys]

    def _correct(
        self, chunk: dict[str, Any], factors: Complex64Array, mask: NDArray[np.bool_]
    ) -> None:
        """Leave out the samples whose gains are flagged, or which need a flagged cross-hand."""
        is_lost = (np.isnan(factors) | (chunk["FLAG"] & (factors != 0))).any(axis=2)
        self.losses["flagged_gain"] += int((mask & is_lost).sum())
        mask &= ~is_lost
        chunk["factors"] = factors

    def huge_values(self, comm: Communicator) -> Counter[str]:
        """Count, by set, a few values that a wide gap parts from the rest. A sky has no gaps."""
        sizes, found = comm.sum(self._sizes)[:, 1:], Counter[str]()
        above = np.cumsum(sizes.sum(axis=0)[::-1])[::-1]
        has_gap = (above[:-_GAP] == above[_GAP:]) & (above[:-_GAP] <= _FEW * above[0])
        for part, counts in zip(
            self.observation.parts,
            sizes * np.r_[np.cumsum(has_gap), [has_gap.any()] * _GAP].astype(bool),
            strict=True,
        ):
            found[part.ms.name] += int(counts.sum())
        return +found

    def _screen(
        self, uvw: Float64Array, vis: Complex64Array, weight: Float32Array
    ) -> NDArray[np.bool_]:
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

    def _track_keys(self, name: str, chunk: dict[str, Any]) -> NDArray[np.int64]:
        first, second = np.sort([chunk["ANTENNA1"], chunk["ANTENNA2"]], axis=0).astype(np.int64)
        scans, inverse = np.unique(chunk["SCAN_NUMBER"], return_inverse=True)
        numbers = np.array([self._scan_numbers[name, scan] for scan in scans.tolist()], np.int64)
        return (numbers[inverse] << 32) + (first << 16) + second


def _gains_of(part: SelectedWindow) -> GainTable | None:
    gains = GainTable(part.gain_table, part) if part.gain_table else None
    if gains and gains.directions > 1:
        raise OptionError(f"{gains.name} is direction-dependent; give it as --dde-table.")
    return gains


def _stokes_i(
    chunk: dict[str, Any], part: SelectedWindow, rows: IndexArray, columns: IndexArray
) -> tuple[Complex64Array, Float32Array]:
    """Return Stokes I and its inverse variance, which is NaN if a correlation in it has none."""
    (data, *others), parallel_hands = (
        (chunk[name] for name in part.columns),
        part.window.parallel_hands,
    )
    weights = np.broadcast_to(chunk["WEIGHT_SPECTRUM"], data.shape)
    total, variance = np.zeros(len(rows), np.complex64), np.zeros(len(rows))
    with np.errstate(all="ignore"):
        for index in range(data.shape[2]) if "factors" in chunk else parallel_hands:
            at = rows, columns, index
            factor = (
                chunk["factors"][at] if "factors" in chunk else np.float32(1 / len(parallel_hands))
            )
            weight = weights[at].astype(np.float64)
            own = np.where(np.isfinite(weight) & (weight > 0), np.abs(factor) ** 2 / weight, np.nan)
            np.add(total, factor * data[at], out=total, where=factor != 0)
            np.add(variance, own, out=variance, where=factor != 0)
        for other, hand in product(others, parallel_hands):
            total -= other[rows, columns, hand] / len(parallel_hands)
        return total, (1 / variance).astype(np.float32)
