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
    """Writes one visibility column of an MS.

    Construction refuses a column that cannot be written, and changes nothing.

    Attributes:
        is_lossy: whether the column is compressed with Dysco.
    """

    def __init__(self, ms: MeasurementSet, column: str) -> None:
        self.ms = ms
        self.column = column
        self.is_lossy = False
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
                channels = len(window.frequency)
                correlations = len(window.correlations)
                query = f"DATA_DESC_ID == {description:d} AND NOT ISDEFINED({_quoted(name)})"
                with table.query(query) as rows:
                    step = max(CHUNK_BYTES // (8 * channels * correlations), 1)
                    for start in range(0, rows.nrows(), step):
                        count = min(step, rows.nrows() - start)
                        zeros = np.zeros((count, channels, correlations), np.complex64)
                        rows.putcol(name, zeros, start, count)
                table.lock(write=True)  # Closing a selection unlocks its table.
            if name != self.column:
                table.renamecol(name, self.column)
                self.ms.columns.append(self.column)

    def _add(self, table: Any) -> None:
        taken = {each["NAME"] for each in table.getdminfo().values()}
        candidates = (f"Model{number}" for number in range(len(taken) + 1))
        name = next(each for each in candidates if each not in taken)
        tiling = {"DEFAULTTILESHAPE": np.array([4, 64, 128], np.int32)}
        manager = {"TYPE": "TiledShapeStMan", "NAME": name, "SPEC": tiling}
        description = tables.makearrcoldesc(_UNFINISHED, 0j, ndim=2, valuetype="complex")
        table.addcols(tables.maketabdesc(description), manager)

    def write(self, rows: IndexArray, values: Complex64Array) -> None:
        """Replace whole cells of one spectral window. They are flushed on return.

        Args:
            rows: (row,) row numbers in the main table.
            values: (row, channel, correlation) complex64 visibilities.
        """
        cells = dask.array.from_array(values, chunks=-1, name=False)
        numbers = dask.array.from_array(rows, chunks=-1, name=False)
        dataset = Dataset(
            {self.column: (("row", "chan", "corr"), cells)}, coords={"ROWID": (("row",), numbers)}
        )
        with self._writing():
            writes = xds_to_table([dataset], str(self.ms.location), [self.column])
            dask.compute(writes, scheduler="synchronous")


def _quoted(column: str) -> str:
    """Return a column's name for TaQL, in which a backslash makes a keyword a plain name."""
    return "".join(f"\\{character}" for character in column)
