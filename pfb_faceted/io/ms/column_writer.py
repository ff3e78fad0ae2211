"""Writing one column of visibilities."""

import gc
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import dask
import dask.array
import numpy as np
from casacore import tables
from daskms import Dataset, xds_to_table

from pfb_faceted.core.errors import OptionError, OutputError, remedy_for
from pfb_faceted.core.geometry import Complex64Array, IndexArray
from pfb_faceted.io.ms.measurement_set import CHUNK_BYTES, MeasurementSet
from pfb_faceted.io.ms.pfb_store import PfbStore
from pfb_faceted.io.ms.row_groups import quoted
from pfb_faceted.io.ms.table_folder import cause_of

# A new column has this name until all its cells are defined.
_UNFINISHED = "PFB_FACETED_UNFINISHED"
# A tile's correlations, channels and rows, at most.
_TILE = (4, 64, 128)
# The bytes that casacore may add to those of the cells, for its descriptions and its indices.
_SLACK = 2**20
# What casacore says of a table that it cannot write, and what mends that.
_REMEDIES = {
    r"locked": "close the other programs that use it",
    r"No space|[Qq]uota": "free some space",
    r"Permission denied|not writable|[Rr]ead-?only": "get permission to write all its files",
    r"not registered|[Ss]hared library": "put its storage manager's library on LD_LIBRARY_PATH",
}


class ColumnWriter:
    """Writes one visibility column of an MS, in the tables that hold its rows.

    Construction refuses a column that cannot be written, and changes nothing.

    Attributes:
        is_lossy: whether the column is compressed with Dysco.
        has_written: whether `write` has been called.
    """

    def __init__(self, ms: MeasurementSet, column: str) -> None:
        self.ms = ms
        self.column = column
        self.is_lossy = False
        self.has_written = False
        if isinstance(ms, PfbStore):
            raise OptionError(f"{ms.name} has no columns to write; predict into the MS itself.")
        if column in ms.columns and not ms.is_visibility_column(column):
            raise OptionError(
                f"{column} of {ms.name} does not hold visibilities; change --model-column."
            )
        self._members = [ms.location] if ms.members == [ms.identity] else ms.members
        # The tables to which this writer has added the column.
        self._extended: list[Path] = []
        for member in self._members:
            with self._table(member) as table:
                self.is_lossy |= column in table.colnames() and (
                    "Dysco" in table.getdminfo(column)["TYPE"]
                )

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (RuntimeError, OSError) as error:
            found = (text for sign, text in _REMEDIES.items() if re.search(sign, str(error)))
            remedy = next(found, "check that it and its disk are sound")
            cause = cause_of(error)
            if isinstance(error, OSError) and error.strerror:
                remedy = remedy_for(error)
                cause = error.strerror
            raise OutputError(
                f"Cannot write {self.column} of {self.ms.name} ({cause}); {remedy}, and run again."
            ) from error

    @contextmanager
    def _table(self, path: Path) -> Iterator[Any]:
        options = {"readonly": False, "ack": False, "lockoptions": "user"}
        with self._writing(), tables.table(str(path), **options) as table:
            table.lock(write=True, nattempts=1)
            if self.ms.is_locked or not table.haslock(write=True):
                raise RuntimeError("another process has locked it")
            try:
                yield table
            finally:
                table.unlock()

    def define(self) -> None:
        """Create the column if need be, and give zeros to the rows that have no cell."""
        # A multi-MS opens only while its members have the same columns, so each step covers all.
        shapes = {member: self._missing_cells(member) for member in self._members}
        with self._writing(), _reserved(self._members[0], _bytes_of(shapes)) as release:
            release(_SLACK * len(shapes))
            names = {member: self._name_in(member) for member in self._members}
            for member, name in names.items():
                with self._table(member) as table:
                    for description, shape in shapes[member].items():
                        _fill(table, name, description, shape, release)
        for member, name in names.items():
            if name != self.column:
                with self._table(member) as table:
                    table.renamecol(name, self.column)
        if self.column not in self.ms.columns:
            self._show_in_reference_table()
            self.ms.columns.append(self.column)

    def _missing_cells(self, member: Path) -> dict[int, tuple[int, int, int]]:
        """Return the (row, channel, correlation) shape of the empty cells, by DATA_DESC_ID."""
        with self._table(member) as table:
            query = "SELECT DATA_DESC_ID, GCOUNT() AS ROWCOUNT FROM $1"
            for name in {self.column, _UNFINISHED} & set(table.colnames()):
                if name == self.column or self.column not in table.colnames():
                    query += f" WHERE NOT ISDEFINED({quoted(name)})"
            with tables.taql(f"{query} GROUPBY DATA_DESC_ID", tables=[table]) as result:
                counts = {row["DATA_DESC_ID"]: row["ROWCOUNT"] for row in result}
            table.lock(write=True)  # Closing a selection unlocks its table.
        windows = {description: self.ms.window(description) for description in counts}
        return {
            description: (counts[description], len(window.frequency), len(window.correlations))
            for description, window in windows.items()
        }

    def _name_in(self, member: Path) -> str:
        """Return the column's present name in a table, to which it is added if need be."""
        with self._table(member) as table:
            if self.column in table.colnames():
                return self.column
            self._extended.append(member)
            if _UNFINISHED not in table.colnames():
                table.addcols(_description(_UNFINISHED), _manager(table))
        return _UNFINISHED

    def _show_in_reference_table(self) -> None:
        """A reference table lists its own columns, where a multi-MS has its members'."""
        with self._table(self.ms.location) as table:
            if self.column not in table.colnames():
                self._extended.insert(0, self.ms.location)
                table.addcols(_description(self.column), _manager(table), addtoparent=True)

    def remove_if_new(self) -> bool:
        """Take back the column if `define` has created it, and tell whether none of it is left."""
        is_gone = self.column not in self.ms.columns or set(self._members) <= set(self._extended)
        # dask-ms closes its tables lazily.
        gc.collect()
        with suppress(OutputError):
            for path in self._extended:
                with self._table(path) as table:
                    table.removecols(list({self.column, _UNFINISHED} & set(table.colnames())))
            return is_gone
        return False

    def write(self, rows: IndexArray, values: Complex64Array) -> None:
        """Replace whole cells of one spectral window. They are flushed on return.

        Args:
            rows: (row,) row numbers in the main table.
            values: (row, channel, correlation) complex64 visibilities.
        """
        self.has_written = True
        cells = dask.array.from_array(values, chunks=-1, name=False)
        numbers = dask.array.from_array(rows, chunks=-1, name=False)
        dataset = Dataset(
            {self.column: (("row", "chan", "corr"), cells)}, coords={"ROWID": (("row",), numbers)}
        )
        with self._writing():
            writes = xds_to_table([dataset], str(self.ms.location), [self.column])
            dask.compute(writes, scheduler="synchronous")


def _description(name: str) -> Any:
    return tables.maketabdesc(tables.makearrcoldesc(name, 0j, ndim=2, valuetype="complex"))


def _manager(table: Any) -> dict[str, Any]:
    """Return a tiled storage manager whose name the table does not use yet."""
    taken = {each["NAME"] for each in table.getdminfo().values()}
    candidates = (f"Model{number}" for number in range(len(taken) + 1))
    name = next(each for each in candidates if each not in taken)
    tiling = {"DEFAULTTILESHAPE": np.array(_TILE, np.int32)}
    return {"TYPE": "TiledShapeStMan", "NAME": name, "SPEC": tiling}


def _cell_bytes(channels: int, correlations: int) -> int:
    """Return those of one cell on disk, where its channels fill whole tiles."""
    tile = min(channels, _TILE[1])
    return 8 * correlations * tile * -(-channels // tile)


def _bytes_of(shapes: dict[Path, dict[int, tuple[int, int, int]]]) -> int:
    """Return the room that some tables' empty cells will take."""
    every = [shape for own in shapes.values() for shape in own.values()]
    cells = sum((rows + _TILE[2]) * _cell_bytes(*cell) for rows, *cell in every)
    return cells + _SLACK * len(shapes) if every else 0


@contextmanager
def _reserved(folder: Path, size: int) -> Iterator[Callable[[int], None]]:
    """Take room on a folder's disk, and yield what gives some bytes of it back.

    casacore aborts the process when a disk fills, so the room is made sure of first.
    """
    with tempfile.TemporaryFile(dir=folder) as file:
        if size and hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)

        def release(count: int) -> None:
            file.truncate(max(os.fstat(file.fileno()).st_size - count, 0))

        yield release


def _fill(
    table: Any,
    name: str,
    description: int,
    shape: tuple[int, int, int],
    release: Callable[[int], None],
) -> None:
    """Put zeros into the empty cells of one DATA_DESC_ID, whose shape `_missing_cells` gave."""
    _, channels, correlations = shape
    cell_bytes = _cell_bytes(channels, correlations)
    step = max(CHUNK_BYTES // cell_bytes, 1)
    release(_TILE[2] * cell_bytes)
    with table.query(f"DATA_DESC_ID == {description:d} AND NOT ISDEFINED({quoted(name)})") as rows:
        for start in range(0, rows.nrows(), step):
            count = min(step, rows.nrows() - start)
            release(count * cell_bytes)
            rows.putcol(name, np.zeros((count, channels, correlations), np.complex64), start, count)
    table.lock(write=True)  # Closing a selection unlocks its table.
