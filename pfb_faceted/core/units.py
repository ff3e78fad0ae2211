"""Numbers with units, and angles, as astronomers type them. astropy does the reading.

`--help` loads this module, so astropy is imported only for text that needs it. Whatever cannot be
read raises ValueError.
"""

import math
import re
import warnings
from functools import cache

# astropy's name for each unit that is typed otherwise, by that spelling in lower case.
_CAPITALISED = "Hz kHz MHz GHz kB MB GB TB KiB MiB GiB TiB"
_NAMES = {name.lower(): name for name in _CAPITALISED.split()}
_NAMES |= dict.fromkeys(("asec", "as", '"', "arcsecs", "arcseconds"), "arcsec")
_NAMES |= dict.fromkeys(("amin", "'", "arcmins", "arcminutes"), "arcmin")
_NAMES |= {"masec": "mas", "degs": "deg", "degrees": "deg", "radians": "rad"}
# The same for those whose meaning depends on the unit that is wanted.
_SHORT_NAMES = {
    "deg": {"d": "deg", "r": "rad"},
    "s": {"m": "min"},
    "GB": {"k": "kB", "m": "MB", "g": "GB", "t": "TB"},
    "byte": {"k": "KiB", "m": "MiB", "g": "GiB"},
    "lambda": {"lambda": "1", "klambda": "1000"},
}
_QUANTITY = re.compile(r"""^(.*?) ?([a-z]+(?:/[a-z]+)?|["']|)$""")
_SEXAGESIMAL = re.compile(r"[-+]?(\d+[:d ]\d|\d+\.\d+\.|[\d.]+ ?h)")


@cache
def size_of(name: str, unit: str | None = None) -> float:
    """Return how many of `unit`, or else of the SI unit, make the one that is named in any case."""
    from astropy.units import Unit

    names = _NAMES | _SHORT_NAMES.get(unit or "", {})
    given = Unit(names.get(name.lower(), name.lower()))
    return float(given.decompose().scale if unit is None else given.to(names.get(unit, unit)))


def quantity(value: object, unit: str = "", bare: str = "") -> float:
    """Return a finite number in `unit`. One that names no unit is in `bare`, if that is given."""
    _, number, name, _ = _QUANTITY.split(_plain(value))
    result = float(number) * (size_of(name or bare, unit) if name or bare else 1)
    if not math.isfinite(result):
        raise ValueError(f"{value} is not finite")
    return result


def degrees_of(value: object, *, has_hours: bool = False) -> float:
    """Return an angle such as 187.7, 1.1rad, 12h30m49.4s, -63:42:45.6 or CASA's -63.42.45.6.

    Args:
        has_hours: whether the first number counts hours, if a colon or a space follows it.
    """
    text = _plain(value)
    if not _SEXAGESIMAL.match(text):
        return quantity(text, "deg")
    from astropy.coordinates import Angle

    is_hours = bool(re.match(r"[-+\d.]+( ?h|[: ])" if has_hours else ".*h", text))
    text = re.sub(r"\.(\d+)\.", r":\1:", text, count=1)
    # Writers round seconds up to 60 without carrying, of which astropy warns.
    with warnings.catch_warnings(action="ignore"):
        angle = Angle(text.rstrip(":"), "hourangle" if is_hours else "deg")
    # Its own factor of 15 is inexact, and the journals of `predict` hold checksums of positions.
    return float(angle.value) * (15 if is_hours else 1)


def _plain(value: object) -> str:
    return " ".join(str(value).lower().replace("\N{MINUS SIGN}", "-").split())
