"""The directions in the FIELD table, with any ephemeris or polynomial that moves them."""

from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from pfb_faceted.core.geometry import PhaseCentre
from pfb_faceted.io.ms.table_folder import in_si

# casacore's MDirection codes, for an MS that gives no table of its own.
_FRAMES = {0: "J2000", 4: "B1950", 5: "B1950_VLA", 8: "GALACTIC", 21: "ICRS"}


def ephemeris_number(table: Any, field: int) -> int:
    """Return the EPHEMERIS_ID of a row of the FIELD table; negative for none."""
    return int(table.getcell("EPHEMERIS_ID", field)) if "EPHEMERIS_ID" in table.colnames() else -1


def ephemeris_path(table: Any, field: int) -> Path | None:
    """Return the folder of a field's ephemeris, if it names one that exists."""
    number = ephemeris_number(table, field)
    return min(Path(table.name()).glob(f"EPHEM{number}_*.tab"), default=None)


def is_moving(table: Any, field: int) -> bool:
    """Tell whether a field's phase centre depends on the time."""
    return bool(ephemeris_path(table, field) or table.getcell("PHASE_DIR", field)[1:].any())


def is_given(table: Any, column: str, field: int) -> bool:
    """Tell whether a direction has been filled in. Converters leave it out, or at zero."""
    if column not in table.colnames() or not table.iscelldefined(column, field):
        return False
    return bool(table.getcell(column, field).any() or ephemeris_path(table, field))


def direction_of(table: Any, column: str, field: int, time: float | None) -> PhaseCentre:
    """Return a direction at a time in seconds since MJD 0; without one, its constant term."""
    terms = in_si(table, column, table.getcell(column, field))
    ra, dec = terms[0]
    frame = _frame_of(table, column, field)
    if time is not None:
        ra, dec = np.polynomial.polynomial.polyval(time - table.getcell("TIME", field), terms)
        if path := ephemeris_path(table, field):
            origin = _position_at(path, time, frame)
            frame = origin.frame
            ra = origin.ra + ra / np.cos(origin.dec)
            dec += origin.dec
    return PhaseCentre(float(ra % (2 * np.pi)), float(dec), frame)


def _frame_of(table: Any, column: str, field: int) -> str:
    measure = table.getcolkeywords(column).get("MEASINFO", {})
    if "VarRefCol" not in measure:
        return str(measure.get("Ref", "J2000"))
    code = table.getcell(measure["VarRefCol"], field)
    own = zip(measure.get("TabRefCodes", ()), measure.get("TabRefTypes", ()), strict=True)
    return str((dict(own) or _FRAMES).get(code, code))


def _position_at(path: Path, time: float, frame: str) -> PhaseCentre:
    """Interpolate an ephemeris, whose columns are in days and degrees."""
    with tables.table(str(path), ack=False, lockoptions="usernoread") as table:
        days, ra, dec = (table.getcol(name) for name in ("MJD", "RA", "DEC"))
        system = str(table.getkeywords().get("posrefsys", ""))
    step = float(np.diff(days).max(initial=0))
    if not days[0] - step <= time / 86400 <= days[-1] + step:
        raise ValueError(f"its ephemeris {path.name} does not cover the time of the data")
    frame = next((name for name in ("J2000", "ICRS", "B1950", "APP") if name in system), frame)
    ra = np.interp(time / 86400, days, np.unwrap(np.radians(ra)))
    return PhaseCentre(float(ra), float(np.radians(np.interp(time / 86400, days, dec))), frame)
