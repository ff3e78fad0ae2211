"""Blocks of rows hold what the table does, and cannot be changed."""

import numpy as np
import pytest
from observations import observe

from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.io.ms.row_blocks import read_rows
from pfb_faceted.io.ms.selection import Selection, select
from pfb_faceted.io.ms.weight_columns import WeightColumns


def test_a_block_holds_the_tables_rows_and_is_read_only(clean_set):
    (part,) = select([MeasurementSet(clean_set)], Selection())
    channels = np.array([1, 4])
    (rows,) = read_rows(part, channels, columns=["DATA"], weights=WeightColumns(part), flags=True)
    table = observe()
    np.testing.assert_array_equal(rows.time, table["TIME"])
    np.testing.assert_array_equal(rows.antennas, [table["ANTENNA1"], table["ANTENNA2"]])
    np.testing.assert_array_equal(rows.uvw, table["UVW"])
    np.testing.assert_array_equal(rows.flags, table["FLAG"][:, channels])
    np.testing.assert_allclose(rows.values["DATA"], table["DATA"][:, channels], rtol=1e-6)
    for array in (rows.time, rows.feeds, rows.uvw, rows.values["DATA"], rows.weights, rows.flags):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
