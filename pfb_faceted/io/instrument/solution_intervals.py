"""Solution intervals: which of a list of solutions each antenna has at each time."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pfb_faceted.core.geometry import Float64Array, IndexArray
from pfb_faceted.core.rows import Rows
from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.io.ms.selection import SelectedWindow
from pfb_faceted.jones.gains import AntennaGains

# Seconds by which an interval reaches past its first and last time.
_SLACK = 1e-3
# By default a scan has so many intervals for each hour or part of one, until the SNR is known.
FINEST = 4


@dataclass(frozen=True)
class Intervals:
    """The solution intervals of one Measurement Set, in ascending order.

    Attributes:
        name: the MS's.
        start: (interval,) in seconds since MJD 0.
        stop: (interval,) likewise.
        antennas: their names, or their numbers where the MS has no usable names.
        scans: (interval,) scan numbers.
    """

    name: str
    start: Float64Array
    stop: Float64Array
    antennas: list[str]
    scans: IndexArray

    @property
    def size(self) -> int:
        """The number of solutions: one for each interval and antenna."""
        return len(self.start) * len(self.antennas)

    def places(self, times: Float64Array, antennas: IndexArray) -> IndexArray:
        """Return interval · antennas + antenna, or -1 for a time or an antenna that has none."""
        interval = np.searchsorted(self.start, times, side="right") - 1
        is_known = (interval >= 0) & (times <= self.stop[interval]) & (antennas >= 0)
        return np.where(is_known, interval * len(self.antennas) + antennas, -1)

    def merged(self, factor: int) -> "Intervals":
        """Return the intervals joined `factor` at a time, which must divide their number."""
        first = slice(None, None, factor)
        last = slice(factor - 1, None, factor)
        return Intervals(
            self.name, self.start[first], self.stop[last], self.antennas, self.scans[first]
        )


def antenna_labels(ms: MeasurementSet, count: int = 0) -> list[str]:
    """Return the antennas' names, or their numbers if names are blank, repeated or too few.

    Args:
        count: the least number of labels needed.
    """
    names = ms.antenna_names
    are_distinct = len(set(names)) == len(names)
    if names and all(names) and are_distinct and len(names) >= count:
        return names
    return [str(number) for number in range(max(count, len(names)))]


def scan_intervals(parts: Sequence[SelectedWindow], seconds: float | None) -> Intervals:
    """Cut each scan of one Measurement Set into equal intervals, of at most `seconds` if given."""
    ms = parts[0].ms
    spans = np.vstack([part.ms.scan_spans(part.groups) for part in parts])
    first_times, last_times, highest_antennas, scan_numbers = spans.T
    scans = sorted(
        np.unique(scan_numbers), key=lambda scan: first_times[scan_numbers == scan].min()
    )
    edges: list[tuple[float, float]] = []
    numbers: list[int] = []
    for scan in scans:
        in_scan = scan_numbers == scan
        first = first_times[in_scan].min() - _SLACK
        last = last_times[in_scan].max() + _SLACK
        if edges:
            # Scans that overlap in time share the intervals of the earlier.
            _, previous_stop = edges[-1]
            first = max(first, previous_stop)
        if seconds:
            count = int(np.ceil((last - first) / seconds))
        else:
            count = int(np.ceil((last - first) / 3600)) * FINEST
        cuts = np.linspace(first, last, max(count, 0) + 1)
        edges += pairwise(cuts)
        numbers += [int(scan)] * count
    antennas = antenna_labels(ms, int(highest_antennas.max()) + 1)
    start, stop = np.transpose(edges)
    return Intervals(ms.identity.name, start, stop, antennas, np.array(numbers))


class IntervalGainLookup(AntennaGains):
    """Numbers the solutions of several Measurement Sets end to end."""

    def __init__(self, measurement_sets: dict[MeasurementSet, Intervals]) -> None:
        firsts = np.cumsum([0, *(intervals.size for intervals in measurement_sets.values())])
        self._sets = {
            ms.name: (ms, intervals, first)
            for (ms, intervals), first in zip(measurement_sets.items(), firsts, strict=False)
        }

    def solutions(self, rows: Rows) -> IndexArray:
        ms, intervals, first = self._sets[rows.origin[0]]
        index_of = {name: index for index, name in enumerate(intervals.antennas)}
        labels = antenna_labels(ms, int(rows.antennas.max()) + 1)
        antennas = np.array([index_of.get(label, -1) for label in labels])[rows.antennas]
        indices = intervals.places(rows.time, antennas)
        return np.where(indices >= 0, indices + first, -1)[..., None]
