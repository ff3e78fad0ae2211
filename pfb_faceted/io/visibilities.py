"""Reading Stokes I samples into bands."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.geometry import LIGHT_SPEED, Bands, Complex, Double, ImageGrid, Single
from pfb_faceted.io.observation import MASK_COLUMNS, Observation, require, span_of, usable_mask
from pfb_faceted.io.selection import Part
from pfb_faceted.samples import Samples


@dataclass
class Losses:
    """Counts of unflagged samples that were left out, and the sets that gave only row weights."""

    counts: Counter[str] = field(default_factory=Counter)
    row_weights: set[str] = field(default_factory=set)


class _Collector:
    """Fills one band's arrays, which are allocated once from the survey's count."""

    def __init__(self, capacity: int) -> None:
        self.uvw = np.empty((capacity, 3))
        self.vis = np.empty(capacity, np.complex64)
        self.weight = np.empty(capacity, np.float32)
        self.track = np.empty(capacity, np.int32)
        self.block_ends = [0]
        self.size = 0

    def add(self, uvw: Double, vis: Complex, weight: Single, track: NDArray[np.int32]) -> None:
        new = slice(self.size, self.size + len(vis))
        self.uvw[new], self.vis[new], self.weight[new], self.track[new] = uvw, vis, weight, track
        self.size = new.stop

    def end_block(self) -> None:
        if self.size > self.block_ends[-1]:
            self.block_ends.append(self.size)

    def samples(self) -> Samples:
        used = slice(self.size)
        sizes = tuple(np.diff(self.block_ends).tolist())
        return Samples(self.uvw[used], self.vis[used], self.weight[used], self.track[used], sizes)


def band_counts(observation: Observation, bands: Bands) -> NDArray[np.intp]:
    """Return the number of unflagged samples in each band."""
    counts = np.zeros(len(bands), np.intp)
    for each in observation.coverage:
        np.add.at(counts, bands.index_of(each.part.frequency), each.counts[each.part.chosen])
    return counts


class BandReader:
    """Reads chosen bands of an observation, touching only their channels."""

    def __init__(self, observation: Observation, bands: Bands, grid: ImageGrid) -> None:
        self.observation, self.bands, self.grid = observation, bands, grid
        self.losses = Losses()
        self._tracks: dict[tuple[str, int], int] = {}

    def read(self, wanted: Sequence[int]) -> dict[int, Samples]:
        """Return the samples of each wanted band; a fully flagged band has none."""
        capacity = band_counts(self.observation, self.bands)
        collectors = {band: _Collector(int(capacity[band])) for band in wanted}
        for each in self.observation.coverage:
            band_of = self.bands.index_of(each.part.window.frequency)
            needed = np.isin(band_of, wanted) & (each.counts > 0)
            if needed.any():
                self._read_part(each.part, span_of(needed), collectors)
        return {band: collector.samples() for band, collector in collectors.items()}

    def _read_part(self, part: Part, channels: slice, collectors: dict[int, _Collector]) -> None:
        required = [*MASK_COLUMNS, "SCAN_NUMBER", part.column]
        weights = [name for name in ("WEIGHT_SPECTRUM", "WEIGHT") if name in part.ms.columns]
        frequency = part.window.frequency[channels]
        band_of = self.bands.index_of(frequency)
        for chunk in part.ms.chunks(part.groups, required + weights, channels):
            if "WEIGHT_SPECTRUM" not in chunk:
                require(chunk, ["WEIGHT"], part)
                self.losses.row_weights.add(part.ms.name)
                chunk["WEIGHT_SPECTRUM"] = chunk["WEIGHT"][:, None, :]
            require(chunk, required, part)
            mask = usable_mask(chunk, part, channels, self.observation.selection)
            chunk["track"], chunk["data"] = self._track_labels(part, chunk), chunk[part.column]
            for band in collectors.keys() & set(band_of.tolist()):
                rows, columns = np.nonzero(mask & (band_of == band))
                uvw = chunk["UVW"][rows] * (frequency[columns, None] / LIGHT_SPEED)
                vis, weight = _stokes_i(chunk, part.window.hands, rows, columns)
                # One orientation for each baseline, whichever antenna the set names first.
                swapped = (chunk["ANTENNA1"] > chunk["ANTENNA2"])[rows]
                uvw[swapped], vis[swapped] = -uvw[swapped], vis[swapped].conj()
                keep = self._screen(uvw, vis, weight)
                collectors[band].add(uvw[keep], vis[keep], weight[keep], chunk["track"][rows[keep]])
        for collector in collectors.values():
            collector.end_block()

    def _screen(self, uvw: Double, vis: Complex, weight: Single) -> NDArray[np.bool_]:
        tests = {
            "not_finite": np.isfinite(vis),
            "bad_weight": np.isfinite(weight) & (weight > 0),
            "beyond_grid": np.maximum(abs(uvw[:, 0]), abs(uvw[:, 1])) * self.grid.cell < 0.5,
        }
        keep = np.ones(len(vis), bool)
        for reason, passed in tests.items():
            self.losses.counts[reason] += int((keep & ~passed).sum())
            keep &= passed
        return keep

    def _track_labels(self, part: Part, chunk: dict[str, Any]) -> NDArray[np.int32]:
        first, second = np.sort([chunk["ANTENNA1"], chunk["ANTENNA2"]], axis=0).astype(np.int64)
        keys = (chunk["SCAN_NUMBER"].astype(np.int64) << 32) + (first << 16) + second
        distinct, inverse = np.unique(keys, return_inverse=True)
        known = self._tracks
        labels = [known.setdefault((part.ms.name, key), len(known)) for key in distinct.tolist()]
        return np.array(labels, np.int32)[inverse]


def _stokes_i(
    chunk: dict[str, Any], hands: list[int], rows: NDArray[np.intp], columns: NDArray[np.intp]
) -> tuple[Complex, Single]:
    """Return the mean of the hands and its inverse variance, which is NaN if a hand has none."""
    data = chunk["data"]
    weights = np.broadcast_to(chunk["WEIGHT_SPECTRUM"], data.shape)
    total, variance = np.zeros(len(rows), np.complex64), np.zeros(len(rows))
    with np.errstate(all="ignore"):
        for hand in hands:
            weight = weights[rows, columns, hand].astype(np.float64)
            total += data[rows, columns, hand] / len(hands)
            variance += np.where(np.isfinite(weight) & (weight > 0), 1 / weight, np.nan)
        return total, (len(hands) ** 2 / variance).astype(np.float32)
