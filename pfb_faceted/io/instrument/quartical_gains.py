"""QuartiCal's gains: finding each visibility's solution."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pfb_faceted.core.errors import InputError, OptionError
from pfb_faceted.core.geometry import Float64Array, IndexArray
from pfb_faceted.core.rows import Rows
from pfb_faceted.core.stokes import JONES_ENTRIES
from pfb_faceted.io.files.zarr_stores import open_group, reading
from pfb_faceted.io.ms.row_groups import RowGroup
from pfb_faceted.io.ms.scans import number_and_repeat
from pfb_faceted.io.ms.selection import SelectedWindow
from pfb_faceted.jones.known_gains import KnownGains
from pfb_faceted.jones.term import Matrices, inverse

_REMEDY = "give a term of QuartiCal's gains, as in gains.qc/G-net"


@dataclass(frozen=True, eq=False)
class Solutions:
    """One dataset of a gain table, matched to one spectral window of one Measurement Set.

    Attributes:
        group: the dataset's zarr group.
        times: (time,) the MS's distinct times, in seconds since MJD 0.
        intervals: (time,) the solution interval of each.
        bins: (channel,) the frequency interval of each of the spectral window's channels.
        antennas: (antenna,) the table's index for each of the MS's antennas, or -1.
    """

    group: Any
    times: Float64Array
    intervals: IndexArray
    bins: IndexArray
    antennas: IndexArray

    def places(self, rows: Rows) -> tuple[IndexArray, slice]:
        """Return a block's (antenna 1 or 2, row, channel) indices into `read`, and its span."""
        intervals = self.intervals[np.searchsorted(self.times, rows.time)]
        where = intervals[:, None], self.bins[rows.channels], self.antennas[rows.antennas, None]
        # An antenna of -1 wraps round to the last, whose gains are NaN.
        places = np.ravel_multi_index(where, self.shape, "wrap")
        return places, slice(intervals.min(), intervals.max() + 1)

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of intervals in time and in frequency, and of antennas."""
        times, frequencies, antennas = self.group["gains"].shape[:3]
        return times, frequencies, antennas + 1

    def read(self, span: slice = slice(None)) -> Matrices:
        """Return the (time · frequency · antenna, direction, 2, 2) gains of some intervals.

        A flagged gain is NaN, as is that of an extra last antenna.
        """
        values = self.group["gains"][span]
        gains = np.zeros((*values.shape[:-1], 2, 2), np.complex64)
        gains[...] = np.eye(2)
        for index, name in enumerate(self.group["correlation"][:]):
            row, column = JONES_ENTRIES[str(name)]
            gains[..., row, column] = values[..., index]
        gains[self.group["gain_flags"][span] != 0] = np.nan
        absent = np.full_like(gains[:, :, :1], np.nan)
        return np.concatenate([gains, absent], axis=2).reshape(-1, *gains.shape[3:])


class GainTable(KnownGains):
    """The gains of one QuartiCal term, for one spectral window of one Measurement Set."""

    def __init__(self, path: str, part: SelectedWindow) -> None:
        self.name = path
        self.part = part
        with reading(path, _REMEDY):
            datasets = [open_group(each.parent) for each in sorted(_term(path).glob("*/gains"))]
            if not datasets:
                raise ValueError("it holds no gains")
            matched = cache(lambda index: self._match(datasets[index]))
            self._solutions = {
                (e.field, e.scan): matched(self._dataset_for(e, datasets)) for e in part.groups
            }
            self.datasets = list(dict.fromkeys(self._solutions.values()))
            self.directions: int = datasets[0]["gains"].shape[3]

    def _dataset_for(self, rows: RowGroup, datasets: Sequence[Any]) -> int:
        for index, dataset in enumerate(datasets):
            if _covers(dataset, rows):
                return index
        raise InputError(
            f"{self.name} has no gains for field {rows.field}, scan {rows.scan} and spectral window"
            f" {self.part.window.index} of {self.part.ms.name}; solve for those, or deselect them."
        )

    def _match(self, dataset: Any) -> Solutions:
        ms = self.part.ms
        frequency = self.part.window.frequency
        description = self.part.groups[0].description
        times = ms.times(
            [g for g in ms.groups if g.description == description and _covers(dataset, g)]
        )
        intervals = _intervals(times, dataset["gain_time"][:])
        # QuartiCal labels its intervals as if the channels ascended, whatever their order.
        bins = _intervals(np.sort(frequency), dataset["gain_freq"][:])
        antennas = self._antennas(list(map(str, dataset["antenna"][:])))
        if intervals is None or bins is None or not (antennas >= 0).any():
            if intervals is None:
                what = "times"
            elif bins is None:
                what = "channels"
            else:
                what = "antennas"
            raise InputError(
                f"The {what} of {self.name} are not those of {ms.name}; give that MS's own"
                " gains, or have QuartiCal interpolate them."
            )
        return Solutions(dataset, times, intervals, bins, antennas)

    def _antennas(self, names: list[str]) -> IndexArray:
        """Return the index in the table's `names` of each of the MS's antennas, or -1.

        Concatenation gives an antenna that has moved a new row with its old name.
        """
        ms = self.part.ms
        if names == ms.antenna_names:
            return np.arange(len(names))
        repeated = sorted({name for name in ms.antenna_names if names.count(name) > 1})
        if repeated:
            raise InputError(
                f"{self.name} has several antennas named {repeated[0]}, and other rows than the"
                f" ANTENNA table of {ms.name}; solve for the gains on that MS."
            )
        indices = {name: index for index, name in enumerate(names)}
        return np.array([indices.get(name, -1) for name in ms.antenna_names], np.intp)

    def datasets_of(self, rows: Rows) -> Iterator[tuple[IndexArray, Solutions]]:
        """Yield the (row,) indices of a block's rows in each field and scan, with their dataset."""
        for key in np.unique(rows.scan).tolist():
            for field in np.unique(rows.field[rows.scan == key]).tolist():
                own = np.flatnonzero((rows.field == field) & (rows.scan == key))
                yield own, self._solutions[field, number_and_repeat(key)[0]]

    def solutions(self, rows: Rows) -> tuple[Matrices, IndexArray]:
        pieces: list[Matrices] = []
        indices = np.zeros((2, len(rows), len(rows.channels)), np.intp)
        for own, dataset in self.datasets_of(rows):
            with reading(self.name, _REMEDY):
                places, span = dataset.places(rows.take(own))
                skipped = span.start * np.prod(dataset.shape[1:])
                indices[:, own] = places + (sum(map(len, pieces)) - skipped)
                pieces.append(dataset.read(span)[:, 0])
        gains = np.concatenate(pieces)
        entries = {JONES_ENTRIES.get(name, (0, 0)) for name in rows.correlations}
        if len(entries) < 4 and np.nan_to_num(inverse(gains)[:, [0, 1], [1, 0]]).any():
            raise InputError(
                f"{self.name} has off-diagonal gains, and {self.part.ms.name} no cross-hands;"
                " give diagonal gains."
            )
        return gains, indices


def _term(path: str) -> Path:
    """Return a term's folder, given store/term, store::term or a store with one clear choice."""
    folder = Path(path if Path(path).exists() else "/".join(path.rsplit("::", 1)))
    if not folder.is_dir():
        raise InputError(f"{path} does not exist; {_REMEDY}.")
    terms = sorted({each.parents[1] for each in folder.glob("*/*/gains")})
    chosen = [term for term in terms if term.name.endswith("-net")] or terms or [folder]
    if len(chosen) > 1:
        names = ", ".join(term.name for term in chosen)
        raise OptionError(f"{path} holds the terms {names}; name one, or solve with net gains.")
    return chosen[0]


def _covers(dataset: Any, rows: RowGroup) -> bool:
    """Return whether a dataset applies to some rows. A missing attribute matches any value."""
    wanted = {"FIELD_ID": rows.field, "DATA_DESC_ID": rows.description, "SCAN_NUMBER": rows.scan}
    return all(dataset.attrs.get(name, value) == value for name, value in wanted.items())


def _intervals(values: Float64Array, centres: Float64Array) -> IndexArray | None:
    """Cut ascending values into runs whose means are `centres`; None if they cannot be.

    The nearest centre will not do: the last interval may be short.
    """
    sums = np.concatenate([[0], np.cumsum(values - values[0])])

    def mean(start: int, stop: int) -> float:
        return (sums[stop] - sums[start]) / (stop - start)

    labels = np.zeros(len(values), np.intp)
    slack = 1e-12 * abs(values[-1])
    start = 0
    for label, centre in enumerate(centres - values[0]):
        stop = start + 1
        while stop < len(values) and mean(start, stop) < centre - slack:
            stop += 1
        if stop > len(values) or abs(mean(start, stop) - centre) > slack:
            return None
        labels[start:stop] = label
        start = stop
    return labels if start == len(values) else None
