"""Which columns hold the weights of the data that are read."""

from typing import Any

import numpy as np

from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.io.ms.row_groups import where
from pfb_faceted.io.ms.selection import SelectedWindow

# The rows on which SIGMA is judged.
_SAMPLE = 2000


class WeightColumns:
    """The weights of one spectral window.

    Where CASA has made CORRECTED_DATA, it has rescaled WEIGHT to suit that, and SIGMA stays with
    DATA. Other programs leave SIGMA at one, or in step with WEIGHT.

    Attributes:
        names: the columns to read, the spectrum first.
        used: those that have served so far.
    """

    def __init__(self, part: SelectedWindow) -> None:
        ms = part.ms
        is_raw = part.columns[0] == "DATA" and {"CORRECTED_DATA", "SIGMA"} <= set(ms.columns)
        may_use_sigma = is_raw and not part.has_wsclean_weights
        self._base = "SIGMA" if may_use_sigma and _has_sigma(part) else "WEIGHT"
        self.names = [name for name in (f"{self._base}_SPECTRUM", self._base) if name in ms.columns]
        self.used: set[str] = set()

    def of(self, chunk: dict[str, Any]) -> Any:
        """Return a chunk's (row, channel or 1, correlation) weights, or None if it has none."""
        name = next((name for name in self.names if name in chunk), None)
        if name is None:
            return None
        self.used.add(name)
        if chunk.get("lacks_spectra"):
            self.used.add(self._base)
        values = chunk[name][:, None, :] if name == self._base else chunk[name]
        if self._base == "WEIGHT":
            return values
        with np.errstate(all="ignore"):
            return np.where(values > 0, values**-2.0, 0)


def _has_sigma(part: SelectedWindow) -> bool:
    """Tell whether SIGMA has been filled in, and says something else than WEIGHT."""
    ms = part.ms
    if ms.undefined_rows(part.groups, "SIGMA") or ms.undefined_rows(part.groups, "WEIGHT"):
        return False
    step = max(part.rows // _SAMPLE, 1)
    query = f"SELECT SIGMA, WEIGHT FROM $1 WHERE {where(part.groups)} LIMIT ::{step:d}"
    sigma, weight = ms.select(query).values()
    is_valid = (sigma > 0) & np.isfinite(sigma) & (weight > 0)
    if not is_valid.any() or np.allclose(weight[is_valid] * sigma[is_valid] ** 2, 1, rtol=1e-2):
        return False
    return bool((sigma[is_valid] != 1).any()) or _casa_has_calibrated(ms)


def _casa_has_calibrated(ms: MeasurementSet) -> bool:
    if not ms.has_subtable("HISTORY"):
        return False
    with ms.table("HISTORY") as table:
        columns = {"MESSAGE", "ORIGIN"} & set(table.colnames()) if table.nrows() else ()
        return any("applycal" in text for name in columns for text in table.getcol(name))
