"""Reading the visibilities of some Stokes parameters from Measurement Sets into bands."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.column_storage import ColumnStorage
from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.geometry import LIGHT_SPEED, Bands, ImageGrid, IndexArray
from pfb_faceted.core.groups import Groups
from pfb_faceted.core.rows import ROW_KINDS, BandRows, Rows
from pfb_faceted.core.visibilities import DirectionDependentEffects, Visibilities
from pfb_faceted.io.instrument.chains import chain_for
from pfb_faceted.io.ms.observation import Observation, shares_of, usable_mask
from pfb_faceted.io.ms.row_blocks import read_rows
from pfb_faceted.io.ms.weight_columns import WeightColumns
from pfb_faceted.io.reading.blocks import Blocking, baseline_scan_keys
from pfb_faceted.io.reading.channel_maps import channel_maps
from pfb_faceted.io.reading.collector import Collector
from pfb_faceted.io.reading.stokes_values import StokesValues
from pfb_faceted.jones.chain import Chain
from pfb_faceted.operators.measurement.row_uvw import RowUvw

LOSSES = ("flagged_gain", "not_finite", "bad_weight", "beyond_grid", "zero")
# Amplitudes count as huge if they are at most this fraction of all, and lie above a gap in the
# histogram of so many factors of two.
_HUGE_FRACTION = 0.05
_GAP_OCTAVES = 3
# The bit layout of a float32.
_EXPONENTS = 256
_MANTISSA_BITS = 23


class BandReader:
    """Reads chosen bands in one pass, touching only their channels and this rank's rows.

    A part is the selected data of one spectral window of one Measurement Set.

    Args:
        observations: one for each Stokes parameter, with the same rows and channels.
        chain: the terms of all parts. The bands' `effects` group them by its directional ones.

    Attributes:
        tallies: for each parameter, the number of visibilities that this rank has "kept", and
            those of the unflagged ones that it left out, by their cause in LOSSES.
        weights: each part's columns of weights.
        keeps_zeros: the parameters for which exact zeros count as measurements.
    """

    def __init__(
        self,
        observations: Sequence[Observation],
        bands: Bands,
        grid: ImageGrid,
        blocking: Blocking,
        chain: Chain,
    ) -> None:
        self.observation = observations[0]
        self.bands = bands
        self.grid = grid
        self.blocking = blocking
        parts = self.observation.parts
        self._parts = [each.parts for each in observations]
        # For each part, a histogram of the binary exponents of the first parameter's amplitudes.
        self._exponent_counts = np.zeros((len(parts), _EXPONENTS))
        self._groupings = chain.groupings
        self._chains = [chain_for(part, chain) for part in parts]
        self.tallies = [Counter[str]() for _ in observations]
        maps = [channel_maps(each, bands) for each in observations]
        self._maps = maps[0]
        # (parameter, part, band)
        self._capacities = np.array([[each.capacities for each in own] for own in maps])
        self._frequency = np.concatenate([part.window.frequency for part in parts])
        self._first_channels = np.cumsum([0, *(len(part.chosen) for part in parts)])
        self.weights = list(map(WeightColumns, parts))
        self.keeps_zeros = ""

    def read(
        self, band_comms: Mapping[int, Communicator], new_storage: Callable[[], ColumnStorage]
    ) -> list[dict[int, Visibilities]]:
        """Return this rank's visibilities of each parameter by band; a flagged band's are empty.

        Args:
            band_comms: the bands to read, each with its band communicator.
            new_storage: makes the storage for one band of one parameter, or for the rows.
        """
        parts = self.observation.parts
        # Bands that need the same share of a part's rows are read in one pass.
        passes: dict[tuple[int, tuple[float, float]], list[int]] = defaultdict(list)
        for band, band_comm in band_comms.items():
            part_sizes = self._capacities[..., band].max(axis=0).tolist()
            for index, share in enumerate(shares_of(part_sizes, band_comm)):
                if part_sizes[index]:
                    passes[index, share].append(band)
        capacity = sum(int(parts[at].rows * (stop - start)) + 2 for at, (start, stop) in passes)
        table = Collector(capacity, new_storage(), ROW_KINDS)
        kinds = self._kinds(list(band_comms))
        collectors = [
            {band: Collector(int(sizes[band]), new_storage(), kinds[band]) for band in band_comms}
            for sizes in self._capacities.sum(axis=1)
        ]
        for (index, share), bands in sorted(passes.items()):
            part = parts[index]
            channels = self._maps[index].channels_of(bands)
            wanted: Any = {"columns": part.columns, "weights": self.weights[index], "flags": True}
            for block in read_rows(part, channels, self.observation.centre, share, **wanted):
                self._add(index, block, table, [{e: own[e] for e in bands} for own in collectors])
        return [
            {e: self._band(e, table, own.pop(e), band_comm) for e, band_comm in band_comms.items()}
            for own in collectors
        ]

    def _kinds(self, bands: list[int]) -> dict[int, dict[str, Any]]:
        """Return the columns that each band needs for each visibility."""
        axis = self.observation.axis
        kinds: dict[str, Any] = {"row": "u4", "channel": "u4", "vis": "c8", "weight": "f4"}
        kinds |= {"observed": "f8"} if axis else {}
        kinds |= dict.fromkeys(self._groupings, "i8")
        own = [part.frequency * part.frame_factor for part in self.observation.parts]
        chosen = axis.centre if axis else np.unique(np.concatenate(own))
        counts = np.bincount(self.bands.index_of(chosen), minlength=len(self.bands))
        return {band: kinds | ({"offsets": "f4"} if counts[band] > 1 else {}) for band in bands}

    def _band(
        self, band: int, table: Collector, collector: Collector, band_comm: Communicator
    ) -> Visibilities:
        """Return what has been collected of a band. Collective over `band_comm`."""
        own = collector.columns()
        rows = BandRows(
            **table.columns(),
            frequency=self._frequency,
            storage=table.storage,
            row=own["row"],
            channel=own["channel"],
            observed=own.get("observed"),
        )
        uvw = RowUvw(rows)
        grouped = partial(Groups, length=len(uvw), comm=band_comm, storage=collector.storage)
        baseline_scans = grouped(partial(baseline_scan_keys, rows))
        blocks = grouped(partial(self.blocking.keys, rows, uvw))
        visibilities = Visibilities(uvw, own["vis"], own["weight"], baseline_scans, blocks)
        visibilities.rows = rows
        extras: Any = {name: grouped(own[name].__getitem__) for name in self._groupings}
        visibilities.effects = DirectionDependentEffects(**extras) if extras else None
        visibilities.set_frequencies(float(self.bands.centre[band]), own.get("offsets"))
        return visibilities

    def _add(
        self, index: int, block: Rows, table: Collector, collectors: list[dict[int, Collector]]
    ) -> None:
        """Add a block of a part's rows to the table, and to each parameter's bands."""
        parts = [each[index] for each in self._parts]
        masks = [usable_mask(block, part, self.observation.selection) for part in parts]
        numbers = self._keep_rows(index, block, np.any(masks, axis=(0, 2)), table)
        is_swapped = block.antennas[0] > block.antennas[1]
        reach = np.abs(block.uvw[:, :2]).max(axis=1)
        keys = self._chains[index].keys(block)
        lacks_gain = np.any([each < 0 for each in keys.values()], axis=0)
        for part, mask, tally, own in zip(parts, masks, self.tallies, collectors, strict=True):
            stokes = StokesValues(block, part, self._chains[index])
            if part.stokes not in self.keeps_zeros:
                _leave_out(mask, stokes.is_zero(), tally, "zero")
            _leave_out(mask, stokes.is_lost() | lacks_gain, tally, "flagged_gain")
            for band, collector in own.items():
                picks = self._maps[index].picks(band, block, mask)
                rows, columns = picks.rows, picks.nearest
                vis, weight, observed = stokes.of(picks)
                # One orientation for each baseline, whichever antenna the MS names first.
                np.conjugate(vis, out=vis, where=is_swapped[rows])
                found: dict[str, Any] = {name: each[rows, columns] for name, each in keys.items()}
                found |= {"vis": vis, "weight": weight, "observed": observed, "row": numbers[rows]}
                found["channel"] = (self._first_channels[index] + block.channels)[columns]
                found["offsets"] = picks.frequency / float(self.bands.centre[band]) - 1
                keep = np.ones(len(vis), bool)
                _leave_out(keep, ~np.isfinite(vis), tally, "not_finite")
                _leave_out(keep, ~(np.isfinite(weight) & (weight > 0)), tally, "bad_weight")
                longest = reach[rows] * (observed / LIGHT_SPEED)
                _leave_out(keep, ~(longest * self.grid.cell < 0.5), tally, "beyond_grid")
                if not keep.all():
                    found = {name: each[keep] for name, each in found.items()}
                collector.add(**found)
                tally["kept"] += len(found["vis"])
                if part is parts[0]:
                    exponents = np.abs(found["vis"]).view(np.int32) >> _MANTISSA_BITS
                    self._exponent_counts[index] += np.bincount(exponents, minlength=_EXPONENTS)

    def _keep_rows(
        self, index: int, block: Rows, is_used: NDArray[np.bool_], table: Collector
    ) -> IndexArray:
        """Add the rows in a (row,) mask to the table, and return their (row,) places there."""
        numbers = table.size + np.cumsum(is_used) - 1
        is_swapped = block.antennas[0] > block.antennas[1]
        columns = {
            "time": block.time,
            "antennas": np.where(is_swapped, block.antennas[::-1], block.antennas).T,
            "feeds": np.where(is_swapped, block.feeds[::-1], block.feeds).T,
            "field": block.field,
            "part": np.full(len(block), index),
            "scan": self.blocking.scan_indices(self.observation.parts[index].ms, block.scan),
            "uvw": np.where(is_swapped[:, None], -block.uvw, block.uvw),
        }
        at = slice(None) if is_used.all() else is_used
        table.add(**{name: each[at] for name, each in columns.items()})
        return numbers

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


def _leave_out(mask: NDArray[np.bool_], is_lost: Any, tally: Counter[str], cause: str) -> None:
    is_lost = mask & is_lost
    tally[cause] += int(np.count_nonzero(is_lost))
    mask ^= is_lost
