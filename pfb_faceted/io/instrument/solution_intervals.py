"""Solution intervals: which of a list of solutions each antenna has at each time."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from pfb_faceted.core.geometry import Float64Array, IndexArray
from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.io.ms.selection import SelectedWindow

# Seconds by which an interval reaches past its first and last time.
_SLACK = 1e-3
# By default a scan has so many intervals for each hour or part of one, until the SNR is known.
FINEST = 4


class GainLookup(Protocol):
    def solutions(
        self, part: SelectedWindow, chunk: dict[str, Any], channels: IndexArray
    ) -> IndexArray:
        """Return the (2, row, channel or 1) solutions of both antennas; -1 where there is none."""


@dataclass(frozen=True)
class Intervals:
    """Those of one set, in ascending order and in seconds since MJD 0.

    Attributes:
        antennas: their names, or their numbers where the set has none.
        scans: each interval's scan.
    """

    name: str
    start: Float64Array
    stop: Float64Array
    antennas: list[str]
    scans: IndexArray

    @property
    def size(self) -> int:
        return len(self.start) * len(self.antennas)

    def places(self, times: Float64Array, antennas: IndexArray) -> IndexArray:
        """Return interval · antennas + antenna, or -1 for a time or an antenna that has none."""
        interval = np.searchsorted(self.start, times, side="right") - 1
        is_known = (interval >= 0) & (times <= self.stop[interval]) & (antennas >= 0)
        return np.where(is_known, interval * len(self.antennas) + antennas, -1)

    def merged(self, factor: int) -> "Intervals":
        first, last = slice(None, None, factor), slice(factor - 1, None, factor)
        return Intervals(
            self.name, self.start[first], self.stop[last], self.antennas, self.scans[first]
        )


def antenna_labels(ms: MeasurementSet, count: int = 0) -> list[str]:
    names = ms.antenna_names
    is_named = len(set(names)) == len(names) >= count and all(names)
    return names if is_named and names else list(map(str, range(max(count, len(names)))))


def scan_intervals(parts: Sequence[SelectedWindow], seconds: float | None) -> Intervals:
    """Cut each scan of one set's parts into equal intervals, of at most `seconds` if given."""
    ms, spans = parts[0].ms, np.vstack([part.ms.scan_spans(part.groups) for part in parts])
    scans = [spans[spans[:, 3] == scan] for scan in np.unique(spans[:, 3])]
    edges: list[tuple[float, float]] = []
    numbers: list[int] = []
    for scan in sorted(scans, key=lambda rows: rows[:, 0].min()):
        first, last = scan[:, 0].min() - _SLACK, scan[:, 1].max() + _SLACK
        # Scans that overlap in time share the intervals of the earlier.
        first = max(first, edges[-1][1]) if edges else first
        count = int(np.ceil((last - first) / (seconds or 3600))) * (1 if seconds else FINEST)
        cuts = np.linspace(first, last, max(count, 0) + 1)
        edges += pairwise(cuts)
        numbers += [int(scan[0, 3])] * count
    antennas = antenna_labels(ms, int(spans[:, 2].max()) + 1)
    start, stop = np.transpose(edges)
    return Intervals(ms.identity.name, start, stop, antennas, np.array(numbers))


class IntervalGainLookup:
    """Numbers the solutions of several sets end to end."""

    def __init__(self, measurement_sets: dict[MeasurementSet, Intervals]) -> None:
        self.measurement_sets, sizes = (
            measurement_sets,
            [each.size for each in measurement_sets.values()],
        )
        self._firsts = dict(zip(measurement_sets, np.cumsum([0, *sizes]).tolist(), strict=False))

    def solutions(
        self, part: SelectedWindow, chunk: dict[str, Any], channels: IndexArray
    ) -> IndexArray:
        own, ends = self.measurement_sets[part.ms], np.array([chunk["ANTENNA1"], chunk["ANTENNA2"]])
        names = {name: place for place, name in enumerate(own.antennas)}
        labels = antenna_labels(part.ms, int(ends.max()) + 1)
        antennas = np.array([names.get(label, -1) for label in labels])[ends]
        places = own.places(chunk["TIME"], antennas)
        return np.where(places >= 0, places + self._firsts[part.ms], -1)[..., None]
