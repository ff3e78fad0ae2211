"""Writing one column of visibilities."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
import dask.array
import numpy as np
from casacore import tables
from daskms import Dataset, xds_to_table

from pfb_faceted.core.errors import OptionError, OutputError
from pfb_faceted.core.geometry import Complex64Array, IndexArray
from pfb_faceted.io.ms.measurement_set import CHUNK_BYTES, MeasurementSet
from pfb_faceted.io.ms.pfb_store import PfbStore

# A new column has this name until all its cells are defined.
_UNFINISHED = "PFB_FACETED_UNFINISHED"


class ColumnWriter:
    """Construction refuses a column that cannot be written, and changes nothing."""

    def __init__(self, ms: MeasurementSet, column: str) -> None:
        self.ms, self.column, self.is_lossy = ms, column, False
        if isinstance(ms, PfbStore):
            raise OptionError(f"{ms.name} has no columns to write; predict into the MS itself.")
        if column in ms.columns and not ms.is_visibility_column(column):
            raise OptionError(
                f"{column} of {ms.name} does not hold visibilities; change --model-column."
            )
        with self._table() as table:
            self.is_lossy = column in ms.columns and "Dysco" in table.getdminfo(column)["TYPE"]

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (RuntimeError, OSError) as error:
            cause = " ".join(str(error).split())[:200]
            raise OutputError(
                f"Cannot write {self.column} of {self.ms.name} ({cause}); check its permissions"
                " and the free space, close other programs on it, and run again."
            ) from error

    @contextmanager
    def _table(self) -> Iterator[Any]:
        options = {"readonly": False, "ack": False, "lockoptions": "user"}
        with self._writing(), tables.table(str(self.ms.location), **options) as table:
            table.lock(write=True, nattempts=1)
            if self.ms.is_locked or not table.haslock(write=True):
                raise RuntimeError("another process has locked it")
            try:
                yield table
            finally:
                table.unlock()

    def define(self) -> None:
        """Create the column if need be, and give zeros to the rows that have no cell."""
        with self._table() as table:
            name = self.column if self.column in table.colnames() else _UNFINISHED
            if name not in table.colnames():
                self._add(table)
            for description in sorted({group.description for group in self.ms.groups}):
                window = self.ms.window(description)
                shape = len(window.frequency), len(window.correlations)
                query = f"DATA_DESC_ID == {description:d} AND NOT ISDEFINED({_quoted(name)})"
                with table.query(query) as rows:
                    step = max(CHUNK_BYTES // (8 * shape[0] * shape[1]), 1)
                    for start in range(0, rows.nrows(), step):
                        count = min(step, rows.nrows() - start)
                        rows.putcol(name, np.zeros((count, *shape), np.complex64), start, count)
                table.lock(write=True)  # Closing a selection unlocks its table.
            if name != self.column:
                table.renamecol(name, self.column)
                self.ms.columns.append(self.column)

    def _add(self, table: Any) -> None:
        taken = {each["NAME"] for each in table.getdminfo().values()}
        name = next(each for n in range(len(taken) + 1) if (each := f"Model{n}") not in taken)
        manager = {"TYPE": "TiledShapeStMan", "NAME": name, "SPEC": {}}
        manager["SPEC"] = {"DEFAULTTILESHAPE": np.array([4, 64, 128], np.int32)}
        description = tables.makearrcoldesc(_UNFINISHED, 0j, ndim=2, valuetype="complex")
        table.addcols(tables.maketabdesc(description), manager)

    def write(self, rows: IndexArray, values: Complex64Array) -> None:
        """Replace whole (row, chan, corr) cells of one window. They are flushed on return."""
        cells, numbers = (dask.array.from_array(a, chunks=-1, name=False) for a in (values, rows))
        dataset = Dataset(
            {self.column: (("row", "chan", "corr"), cells)}, coords={"ROWID": (("row",), numbers)}
        )
        with self._writing():
            writes = xds_to_table([dataset], str(self.ms.location), [self.column])
            dask.compute(writes, scheduler="synchronous")


def _quoted(column: str) -> str:
    """Return a column's name for TaQL, in which a backslash makes a keyword a plain name."""
    return "".join(f"\\{character}" for character in column)
