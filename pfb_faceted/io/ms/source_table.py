"""The spectral lines that a Measurement Set's SOURCE table names."""

from typing import Any

import numpy as np

from pfb_faceted.io.ms.table_folder import in_si


def rest_frequency_in(table: Any, source: int, window: int) -> float | None:
    """Return the first rest frequency of a SOURCE_ID in a spectral window, in Hz, if it has any."""
    needed = {"SOURCE_ID", "SPECTRAL_WINDOW_ID", "REST_FREQUENCY"}
    if not (table.nrows() and needed <= set(table.colnames())):
        return None
    windows = table.getcol("SPECTRAL_WINDOW_ID")
    is_of_source = table.getcol("SOURCE_ID") == source
    # A row for window -1 holds for all of them.
    for wanted in (window, -1):
        for row in np.flatnonzero(is_of_source & (windows == wanted)).tolist():
            if table.iscelldefined("REST_FREQUENCY", row):
                lines = in_si(
                    table, "REST_FREQUENCY", np.ravel(table.getcell("REST_FREQUENCY", row))
                )
                lines = lines[(lines > 0) & (lines < np.inf)]
                if len(lines):
                    return float(lines[0])
    return None
