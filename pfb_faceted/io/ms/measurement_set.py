"""Opening a Measurement Set: its subtables, and its rows through dask-ms."""

import logging
from collections.abc import Iterable, Iterator, Sequence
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
from pfb_faceted.core.stokes import factors_for
from pfb_faceted.io.ms import field_directions
from pfb_faceted.io.ms.row_groups import RowGroup, quoted, row_groups, selected, where
from pfb_faceted.io.ms.scans import Scans
from pfb_faceted.io.ms.source_table import rest_frequency_in
from pfb_faceted.io.ms.table_folder import TableFolder, in_si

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
_REQUIRED = ("UVW", "ANTENNA1", "ANTENNA2", "FLAG_ROW", "FIELD_ID", "SCAN_NUMBER", "TIME", "WEIGHT")
_SPECTRA = ("WEIGHT_SPECTRUM", "SIGMA_SPECTRUM")
_PER_ROW = (*_REQUIRED, "SIGMA", "OBSERVATION_ID", "FEED1", "FEED2")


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
    # The one that is to stand for Stokes I.
    chosen_correlation: str | None = None

    @cached_property
    def spacing(self) -> Float64Array:
        """The (channel,) steps in frequency, in Hz. Smoothed channels are wider than those."""
        if len(self.frequency) < 2:
            return self.width
        steps = np.abs(np.diff(self.frequency))
        nearest = np.minimum(np.append(steps, np.inf), np.insert(steps, 0, np.inf))
        return np.where((self.width > 0) & (self.width < nearest), self.width, nearest)

    @property
    def parallel_hands(self) -> list[int]:
        """The indices of the correlations whose mean is Stokes I; empty if none give it."""
        usual = ("I",), ("RR", "LL"), ("XX", "YY"), ("RR",), ("LL",), ("XX",), ("YY",)
        for names in [(self.chosen_correlation,)] if self.chosen_correlation else usual:
            if set(names) <= set(self.correlations):
                return [self.correlations.index(name) for name in names]
        return []

    def factors(self, stokes: str) -> dict[int, complex]:
        """Return those on the correlations whose sum is a Stokes parameter, if any give it."""
        if stokes == "I":
            return dict.fromkeys(self.parallel_hands, 1 / max(len(self.parallel_hands), 1))
        return factors_for(self.correlations, stokes)


class MeasurementSet(TableFolder):
    """A Measurement Set that is only ever read."""

    def __init__(self, path: str | Path) -> None:
        super().__init__(path)
        with self.table() as table:
            self.columns: list[str] = table.colnames()
            missing = [name for name in ("FLAG", *_REQUIRED) if name not in self.columns]
            if missing:
                raise InputError(f"{self.name} has no {missing[0]} column; restore it from a copy.")
            self.groups = row_groups(table)
        self._centres: dict[tuple[str, int], PhaseCentre] = {}

    def select(self, query: str) -> dict[str, Any]:
        """Return the columns, by name, of a TaQL query in which `$1` is the main table."""
        with self.table() as table:
            return selected(table, query)

    def window(self, description: int) -> SpectralWindow:
        """Return the spectral window of a DATA_DESC_ID."""
        with self.table("DATA_DESCRIPTION") as table:
            index = int(table.getcell("SPECTRAL_WINDOW_ID", description))
            polarisation = int(table.getcell("POLARIZATION_ID", description))
        with self.table("POLARIZATION") as table:
            codes = table.getcell("CORR_TYPE", polarisation)
        with self.table("SPECTRAL_WINDOW") as table:
            return SpectralWindow(
                index,
                in_si(table, "CHAN_FREQ", table.getcell("CHAN_FREQ", index)),
                np.abs(in_si(table, "CHAN_WIDTH", table.getcell("CHAN_WIDTH", index))),
                _SPECTRAL_FRAMES.get(table.getcell("MEAS_FREQ_REF", index)),
                tuple(_CORRELATIONS.get(code, str(code)) for code in codes),
            )

    def field_name(self, field: int) -> str:
        with self.table("FIELD") as table:
            return str(table.getcell("NAME", field))

    def field_number(self, field: int) -> int:
        """Return the number by which the user knows a field."""
        return field

    def phase_centre(self, field: int) -> PhaseCentre:
        """Return that of a field; if it moves, at the field's first time."""
        return self._direction("PHASE_DIR", field)

    def pointing(self, field: int) -> PhaseCentre:
        """Return where a field's dishes point, which rephasing leaves as it was."""
        centre = self.phase_centre(field)
        for column in ("REFERENCE_DIR", "DELAY_DIR"):
            with self.table("FIELD") as table:
                if not field_directions.is_given(table, column, field):
                    continue
            if centre.separation(direction := self._direction(column, field)) > 1e-9:
                return direction
        return centre

    def is_moving(self, field: int) -> bool:
        """Tell whether a field follows an ephemeris or a polynomial."""
        with self.table("FIELD") as table:
            return field_directions.is_moving(table, field)

    def _direction(self, column: str, field: int) -> PhaseCentre:
        if (column, field) not in self._centres:
            time = None
            if self.is_moving(field):
                query = f"SELECT GMIN(TIME) AS FIRST FROM $1 WHERE FIELD_ID == {field:d}"
                time = float(self.select(query)["FIRST"][0])
            with self.table("FIELD") as table:
                found = field_directions.direction_of(table, column, field, time)
            self._centres[column, field] = found
        return self._centres[column, field]

    @cached_property
    def antennas_in_use(self) -> list[int]:
        """Those that a cross-correlation without FLAG_ROW names."""
        query = "SELECT ANTENNA1, ANTENNA2 FROM $1 WHERE NOT FLAG_ROW GROUPBY ANTENNA1, ANTENNA2"
        pairs = np.array(list(self.select(query).values()))
        return list(np.unique(pairs[:, pairs[0] != pairs[1]]).tolist())

    @cached_property
    def dish_diameters(self) -> Float64Array:
        """The (antenna,) diameters in metres; zero where the MS gives none."""
        with self.table("ANTENNA") as table:
            diameters = table.getcol("DISH_DIAMETER") if table.nrows() else np.empty(0)
        return np.where(diameters > 0, diameters, 0)

    @cached_property
    def dish_diameter(self) -> float | None:
        """The median diameter in metres, where the MS gives one."""
        known = self.dish_diameters[self.dish_diameters > 0]
        return float(np.median(known)) if known.size else None

    @cached_property
    def site(self) -> Float64Array:
        """The antennas' mean ITRF position in metres; zero unless they are on the Earth."""
        with self.table("ANTENNA") as table:
            if not table.nrows():
                return np.zeros(3)
            positions = in_si(table, "POSITION", table.getcol("POSITION"))
        positions = positions[np.abs(np.linalg.norm(positions, axis=1) - 6.37e6) < 1e5]
        return positions.mean(axis=0) if len(positions) else np.zeros(3)

    def rest_frequency(self, field: int, window: int) -> float | None:
        """Return that of a field's first line in a spectral window, in Hz, if SOURCE has one."""
        if not self.has_subtable("SOURCE"):
            return None
        with self.table("FIELD") as table:
            source = table.getcell("SOURCE_ID", field) if "SOURCE_ID" in table.colnames() else -1
        with self.table("SOURCE") as table:
            return rest_frequency_in(table, source, window)

    @cached_property
    def scans(self) -> Scans:
        if "OBSERVATION_ID" not in self.columns:
            return Scans()
        with self.table() as table:
            return Scans(table)

    @cached_property
    def timesteps(self) -> Float64Array:
        """The sorted, distinct times of all the rows, in seconds since MJD 0."""
        return np.sort(self.select("SELECT DISTINCT TIME FROM $1")["TIME"])

    @cached_property
    def telescope(self) -> str:
        with self.table("OBSERVATION") as table:
            return str(table.getcell("TELESCOPE_NAME", 0)) if table.nrows() else ""

    @cached_property
    def antenna_names(self) -> list[str]:
        with self.table("ANTENNA") as table:
            return list(table.getcol("NAME")) if table.nrows() else []

    def times(self, groups: Sequence[RowGroup]) -> Float64Array:
        """Return the sorted, distinct times (seconds since MJD 0) of one DATA_DESC_ID's groups."""
        return np.sort(self.select(f"SELECT DISTINCT TIME FROM $1 WHERE {where(groups)}")["TIME"])

    def scan_spans(self, groups: Sequence[RowGroup]) -> Float64Array:
        """Return a (scan, 4) array for groups of one DATA_DESC_ID.

        Its columns are the first and last time in seconds since MJD 0, the highest antenna
        number and the scan's key.
        """
        names = ", ".join(self.scans.columns)
        query = f"SELECT {names}, GMAX(MAX(ANTENNA1, ANTENNA2)) AS HIGHEST FROM $1"
        found = self.select(f"{query} WHERE {where(groups)} GROUPBY {names}")
        keys = self.scans.keys(found)
        spans = []
        for key in np.unique(keys).tolist():
            times = found["TIME"][keys == key]
            spans.append([times.min(), times.max(), found["HIGHEST"][keys == key].max(), key])
        return np.array(spans, float)

    def undefined_rows(self, groups: Sequence[RowGroup], column: str) -> int:
        """Count the rows that have no cell in a column. Reading such a cell may crash casacore."""
        query = f"SELECT FROM $1 WHERE {where(groups)} AND NOT ISDEFINED({quoted(column)})"
        with self.table() as table:
            if "shape" in table.getcoldesc(column) or table.isscalarcol(column):
                return 0
            with tables.taql(query, tables=[table]) as rows:
                return int(rows.nrows())

    def write_view(self, windows: Sequence[Sequence[RowGroup]], path: Path) -> None:
        """Write a reference table, which holds no data, of some groups of each spectral window."""
        query = " OR ".join(f"({where(groups)})" for groups in windows)
        with self.table() as table, table.query(query, name=str(path)) as rows:
            rows.flush()

    def is_visibility_column(self, column: str) -> bool:
        with self.table() as table:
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
            columns: their names, to which ROWID adds the row numbers. One that lacks cells in
                these rows is left out. But a spectrum of weights takes them from the rows' own
                weights, and then sets `lacks_spectra`. Spectral columns are (row, channel,
                correlation).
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
        holes = {name: self.undefined_rows(groups, name) for name in columns}
        columns = [name for name, undefined in holes.items() if not undefined]
        patchy = [name for name in _SPECTRA if 0 < holes.get(name, 0) < total]
        spans = [(channel_edges[run], channel_edges[run + 1]) for run in runs]
        shapes = {name: {"dims": ("chan", "corr")} for name in columns if name not in _PER_ROW}
        logging.getLogger("daskms").setLevel(logging.ERROR)
        with self.reading():
            (rows,) = xds_from_table(
                str(self.location),
                columns=list(columns),
                group_cols=["DATA_DESC_ID"],
                taql_where=where(groups),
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
                    chunk = self._scattered(numbers, arrays.keys(), spans)
                else:
                    blocks = {name: array.blocks[block] for name, array in arrays.items()}
                    chunk = dask.compute(blocks, scheduler="synchronous")[0]
                for name in patchy:
                    chunk |= self._filled(name, numbers, chunk, spans)
                yield chunk | {"ROWID": numbers}

    def _filled(
        self,
        name: str,
        numbers: IndexArray,
        chunk: dict[str, Any],
        spans: Sequence[tuple[int, int]],
    ) -> dict[str, Any]:
        """Read a spectrum of weights where it has cells, and repeat the rows' own elsewhere."""
        of_rows = chunk.get(name.removesuffix("_SPECTRUM"))
        if of_rows is None:
            return {}
        with self.table() as table, table.selectrows(numbers) as rows:
            has_cell = np.array(rows.calc(f"ISDEFINED({name})"), bool)
        values = of_rows[:, None].repeat(sum(stop - start for start, stop in spans), axis=1)
        if has_cell.any():
            values[has_cell] = self._scattered(numbers[has_cell], [name], spans)[name]
        return {name: values, "lacks_spectra": True}

    def _scattered(
        self, numbers: IndexArray, columns: Iterable[str], spans: Sequence[tuple[int, int]]
    ) -> dict[str, Any]:
        """Read rows that lie apart, in the channels of some [start, stop) spans."""
        with self.table() as table, table.selectrows(numbers) as rows:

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
