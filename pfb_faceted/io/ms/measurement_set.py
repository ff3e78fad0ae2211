"""Opening a Measurement Set: its subtables, and its rows through dask-ms."""

import logging
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import dask
import numpy as np
from casacore import tables
from daskms import xds_from_table

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Float64Array, IndexArray, PhaseCentre

log = logging.getLogger(__name__)

CHUNK_BYTES = 32 * 2**20
# dask-ms makes a call for each run of rows. Where spectral windows alternate in shorter runs than
# this, those calls cost more than the reading.
_LEAST_RUN = 64

_CORRELATIONS = dict(
    enumerate(("I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"), 1)
)
# casacore's MFrequency codes, under their FITS names.
_SPECTRAL_FRAMES = dict(
    enumerate(
        ("SOURCE", "LSRK", "LSRD", "BARYCENT", "GEOCENTR", "TOPOCENT", "GALACTOC", "LOCALGRP")
    )
) | {8: "CMBDIPOL"}
# casacore's MDirection codes, for an MS that gives no table of its own.
_DIRECTION_FRAMES = {0: "J2000", 4: "B1950", 5: "B1950_VLA", 8: "GALACTIC", 21: "ICRS"}
_PER_ROW = ("UVW", "ANTENNA1", "ANTENNA2", "FLAG_ROW", "FIELD_ID", "SCAN_NUMBER", "TIME", "WEIGHT")


@dataclass(frozen=True)
class SpectralWindow:
    """A spectral window with its correlations, as one DATA_DESC_ID names them.

    Attributes:
        index: the SPECTRAL_WINDOW_ID.
        frequency: (channel,) centres in Hz.
        width: (channel,) absolute widths in Hz.
        frame: the spectral frame under its FITS name, if it is known.
    """

    index: int
    frequency: Float64Array
    width: Float64Array
    frame: str | None
    correlations: tuple[str, ...]

    @property
    def parallel_hands(self) -> list[int]:
        """The indices of the correlations whose mean is Stokes I; empty if none give it."""
        for names in (("I",), ("RR", "LL"), ("XX", "YY"), ("RR",), ("LL",), ("XX",), ("YY",)):
            if set(names) <= set(self.correlations):
                return [self.correlations.index(name) for name in names]
        return []


@dataclass(frozen=True)
class RowGroup:
    """The rows of one field, DATA_DESC_ID (`description`) and scan; `rows` counts them."""

    field: int
    description: int
    scan: int
    rows: int


class MeasurementSet:
    """A Measurement Set that is only ever read. Failures surface as `InputError`."""

    def __init__(self, path: str | Path) -> None:
        self.name = str(path)
        location = Path(path).absolute()
        with self._reading():
            if not location.exists():
                raise InputError(f"{self.name} does not exist; check the path given to --ms.")
            if not all((location / part / "table.dat").is_file() for part in (".", "FIELD")):
                raise InputError(f"{self.name} is not a Measurement Set; give --ms its own folder.")
            self.identity = location.resolve()
            self.location = self._plain_path(location)
            self.is_locked = self._is_locked()
            if self.is_locked:
                self.location = self._unlocked_view()
            with self._table() as table:
                self.columns: list[str] = table.colnames()
                self.groups = _row_groups(table)
        missing = [name for name in ("FLAG", *_PER_ROW) if name not in self.columns]
        if missing:
            raise InputError(f"{self.name} has no {missing[0]} column; restore it from a copy.")

    def _plain_path(self, location: Path) -> Path:
        """Return the path, or a link to it where casacore would read `::`, `$` or `~` as syntax."""
        if not any(mark in str(location) for mark in ("::", "$", "~", "..")):
            return location
        self._links = tempfile.TemporaryDirectory(prefix="pfb-faceted-")
        link = Path(self._links.name, "set.ms")
        link.symlink_to(location)
        return link

    def _is_locked(self) -> bool:
        """Tell whether another process holds the write lock."""
        with self._table() as table:
            table.lock(write=False, nattempts=1)
            return not table.haslock(write=False)

    def _unlocked_view(self) -> Path:
        """Return links to the MS's files beside a lock file of our own: dask-ms would wait."""
        log.warning("Another process has locked %s; reading what it has written so far.", self.name)
        self._view = tempfile.TemporaryDirectory(prefix="pfb-faceted-")
        for path in self.identity.iterdir():
            if path.name == "table.lock":
                shutil.copyfile(path, Path(self._view.name, path.name))
            else:
                Path(self._view.name, path.name).symlink_to(path)
        return Path(self._view.name)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (RuntimeError, OSError, ValueError) as error:
            cause = " ".join(str(error).split())[:200]
            raise InputError(
                f"{self.name} cannot be read ({cause}); check its permissions or copy it again."
            ) from error

    @contextmanager
    def _table(self, subtable: str = "") -> Iterator[Any]:
        path = str(self.location / subtable)
        with self._reading(), tables.table(path, ack=False, lockoptions="usernoread") as table:
            yield table

    def window(self, description: int) -> SpectralWindow:
        """Return the spectral window of a DATA_DESC_ID."""
        with self._table("DATA_DESCRIPTION") as table:
            index = int(table.getcell("SPECTRAL_WINDOW_ID", description))
            polarisation = int(table.getcell("POLARIZATION_ID", description))
        with self._table("POLARIZATION") as table:
            codes = table.getcell("CORR_TYPE", polarisation)
        with self._table("SPECTRAL_WINDOW") as table:
            return SpectralWindow(
                index,
                table.getcell("CHAN_FREQ", index),
                np.abs(table.getcell("CHAN_WIDTH", index)),
                _SPECTRAL_FRAMES.get(table.getcell("MEAS_FREQ_REF", index)),
                tuple(_CORRELATIONS.get(code, str(code)) for code in codes),
            )

    def field_name(self, field: int) -> str:
        with self._table("FIELD") as table:
            return str(table.getcell("NAME", field))

    def phase_centre(self, field: int) -> PhaseCentre:
        with self._table("FIELD") as table:
            ra, dec = table.getcell("PHASE_DIR", field)[0]
            measure = table.getcolkeywords("PHASE_DIR").get("MEASINFO", {})
            frame = measure.get("Ref", "J2000")
            if "VarRefCol" in measure:
                code = table.getcell(measure["VarRefCol"], field)
                own = zip(
                    measure.get("TabRefCodes", ()), measure.get("TabRefTypes", ()), strict=True
                )
                frame = (dict(own) or _DIRECTION_FRAMES).get(code, str(code))
        return PhaseCentre(float(ra % (2 * np.pi)), float(dec), frame)

    @cached_property
    def dish_diameter(self) -> float | None:
        """The median diameter in metres, where the MS gives one."""
        with self._table("ANTENNA") as table:
            diameters = table.getcol("DISH_DIAMETER") if table.nrows() else np.empty(0)
        known = diameters[diameters > 0]
        return float(np.median(known)) if known.size else None

    @cached_property
    def telescope(self) -> str:
        with self._table("OBSERVATION") as table:
            return str(table.getcell("TELESCOPE_NAME", 0)) if table.nrows() else ""

    @cached_property
    def antenna_names(self) -> list[str]:
        with self._table("ANTENNA") as table:
            return list(table.getcol("NAME")) if table.nrows() else []

    def times(self, groups: Sequence[RowGroup]) -> Float64Array:
        """Return the sorted, distinct times (seconds since MJD 0) of one DATA_DESC_ID's groups."""
        query = f"SELECT DISTINCT TIME FROM $1 WHERE {_where(groups)}"
        with self._table() as table, tables.taql(query, tables=[table]) as result:
            return np.sort(result.getcol("TIME"))

    def scan_spans(self, groups: Sequence[RowGroup]) -> Float64Array:
        """Return a (scan, 4) array for groups of one DATA_DESC_ID.

        Its columns are the first and last time in seconds since MJD 0, the highest antenna
        number and the scan number.
        """
        columns = "GMIN(TIME), GMAX(TIME), GMAX(MAX(ANTENNA1, ANTENNA2)), SCAN_NUMBER"
        query = f"SELECT {columns} FROM $1 WHERE {_where(groups)} GROUPBY SCAN_NUMBER"
        with self._table() as table, tables.taql(query, tables=[table]) as result:
            return np.transpose([result.getcol(name) for name in result.colnames()])

    def write_view(self, windows: Sequence[Sequence[RowGroup]], path: Path) -> None:
        """Write a reference table, which holds no data, of some groups of each spectral window."""
        query = " OR ".join(f"({_where(groups)})" for groups in windows)
        with self._table() as table, table.query(query, name=str(path)) as rows:
            rows.flush()

    def is_visibility_column(self, column: str) -> bool:
        with self._table() as table:
            return column in self.columns and "complex" in table.coldatatype(column)

    def chunks(
        self,
        groups: Sequence[RowGroup],
        columns: Sequence[str],
        channels: IndexArray,
        share: tuple[float, float] = (0, 1),
    ) -> Iterator[dict[str, Any]]:
        """Yield the main table's columns by name, about CHUNK_BYTES at a time.

        Args:
            groups: the rows to read, all of one DATA_DESC_ID.
            columns: their names; ROWID gives the row numbers. A column that has no cells in
                these rows is left out. Spectral columns are (row, channel, correlation).
            channels: (channel,) ascending indices of the channels to read.
            share: the fractions of the rows at which to start and to stop.
        """
        window = self.window(groups[0].description)
        total = sum(group.rows for group in groups)
        count = len(window.frequency)
        first, last = (round(total * end) for end in share)
        if first == last:
            return
        # A value, a weight and a flag for each correlation, and the columns of the row.
        step = max(CHUNK_BYTES // (13 * len(channels) * len(window.correlations) + 100), 1)
        row_edges = sorted({0, *range(first, last, step), last, total})
        is_wanted = np.isin(np.arange(count), channels)
        channel_edges = [0, *(np.flatnonzero(np.diff(is_wanted)) + 1).tolist(), count]
        runs = np.flatnonzero(is_wanted[channel_edges[:-1]]).tolist()
        wants_row_ids = "ROWID" in columns
        columns = [name for name in columns if name != "ROWID"]
        shapes = {name: {"dims": ("chan", "corr")} for name in columns if name not in _PER_ROW}
        logging.getLogger("daskms").setLevel(logging.ERROR)
        with self._reading():
            (rows,) = xds_from_table(
                str(self.location),
                columns=list(columns),
                group_cols=["DATA_DESC_ID"],
                taql_where=_where(groups),
                table_schema=["MS", shapes],
                chunks={"row": _lengths(row_edges), "chan": _lengths(channel_edges)},
            )
            arrays = {name: rows.data_vars[name].data for name in columns if name in rows.data_vars}
            for name in shapes.keys() & arrays.keys():
                if arrays[name].shape[1:] != (count, len(window.correlations)):
                    raise ValueError(
                        f"the shape of {name} is not that of spectral window {window.index}"
                    )
                arrays[name] = arrays[name].blocks[:, runs]
            for block in range(row_edges.index(first), row_edges.index(last)):
                numbers = rows.ROWID.data.blocks[block].compute(scheduler="synchronous")
                if np.count_nonzero(np.diff(numbers) != 1) > len(numbers) / _LEAST_RUN + 1:
                    spans = [(channel_edges[run], channel_edges[run + 1]) for run in runs]
                    chunk = self._scattered(numbers, arrays.keys(), spans)
                else:
                    blocks = {name: array.blocks[block] for name, array in arrays.items()}
                    chunk = dask.compute(blocks, scheduler="synchronous")[0]
                yield chunk | {"ROWID": numbers} if wants_row_ids else chunk

    def _scattered(
        self, numbers: IndexArray, columns: Iterable[str], spans: Sequence[tuple[int, int]]
    ) -> dict[str, Any]:
        """Read rows that lie apart, in the channels of some [start, stop) spans."""
        with self._table() as table, table.selectrows(numbers) as rows:

            def read(name: str) -> Any:
                if name in _PER_ROW:
                    return rows.getcol(name)
                parts = [
                    rows.getcolslice(name, [start, -1], [stop - 1, -1]) for start, stop in spans
                ]
                return np.concatenate(parts, axis=1)

            return {name: read(name) for name in columns}


def _lengths(edges: Sequence[int]) -> tuple[int, ...]:
    return tuple(np.diff(edges).tolist())


def _where(groups: Sequence[RowGroup]) -> str:
    """Return TaQL for the rows of `groups`. Only integers read from the MS go into it."""
    fields = sorted({group.field for group in groups})
    scans = sorted({group.scan for group in groups})
    return (
        f"DATA_DESC_ID == {groups[0].description:d}"
        f" AND FIELD_ID IN {fields} AND SCAN_NUMBER IN {scans}"
    )


def _row_groups(table: Any) -> list[RowGroup]:
    query = (
        "SELECT FIELD_ID, DATA_DESC_ID, SCAN_NUMBER, GCOUNT() AS ROWCOUNT FROM $1"
        " GROUPBY FIELD_ID, DATA_DESC_ID, SCAN_NUMBER"
    )
    if not table.nrows():
        return []
    with tables.taql(query, tables=[table]) as result:
        columns = [result.getcol(name).tolist() for name in result.colnames()]
    return [RowGroup(*values) for values in sorted(zip(*columns, strict=True))]
