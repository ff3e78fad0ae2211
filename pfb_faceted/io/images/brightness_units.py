"""The units that a FITS image's BUNIT may name."""

import re

import numpy as np

from pfb_faceted.core.geometry import LIGHT_SPEED

_BOLTZMANN = 1.380649e-23
_JANSKY = 1e-26
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "milli": 1e-3, "n": 1e-9}
_PREFIXES |= dict.fromkeys(("u", "micro", "\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}"), 1e-6)
_UNIT = re.compile(
    r"(?:10(?:\*\*|\^)\(?(?P<power>[-+]?\d+)\)?|(?P<factor>[\d.]+(?:e[-+]?\d+)?))?[\s*]*"
    rf"(?P<prefix>{'|'.join(_PREFIXES)})(?P<base>jy|jansky|k\b|kelvin)(?P<rest>.*)",
    re.IGNORECASE,
)
# In steradians.
_SOLID_ANGLES = {"sr": 1.0, "ster": 1.0, "deg": np.radians(1) ** 2}
_SOLID_ANGLES |= {"arcmin": np.radians(1 / 60) ** 2, "arcsec": np.radians(1 / 3600) ** 2}


def without_prefix(unit: str) -> tuple[float, str]:
    """Return the factor that takes values to a unit in Jy or K, and that unit.

    Any other unit is returned as it is.
    """
    found = _UNIT.fullmatch(unit.strip())
    if not found:
        return 1.0, unit
    factor = _PREFIXES[found["prefix"].lower()] * float(found["factor"] or 1)
    factor *= 10.0 ** int(found["power"] or 0)
    # Old headers are all in capitals, and nobody measures megajanskys in a beam or a pixel.
    if found["prefix"] == "M" and _solid_angle(found["rest"]):
        factor *= 1e9
    base = "Jy" if found["base"].lower().startswith("j") else "K"
    return factor, unit if factor == 1 and base == "Jy" else base + found["rest"]


def _solid_angle(text: str) -> float | None:
    found = re.search("|".join(_SOLID_ANGLES), text.lower())
    return _SOLID_ANGLES[found[0]] if found else None


def is_temperature(unit: str) -> bool:
    """Tell whether a unit that `without_prefix` has returned is the kelvin."""
    return bool(re.fullmatch(r"K( *\(.*\))?", unit.strip()))


def jansky_per_steradian(unit: str, frequency: float | None) -> float | None:
    """Return the size of a unit that `without_prefix` has returned, if it is a brightness."""
    if is_temperature(unit) and frequency:
        return 2 * _BOLTZMANN * (frequency / LIGHT_SPEED) ** 2 / _JANSKY
    solid_angle = _solid_angle(unit) if unit.lower().startswith("jy") else None
    return 1 / solid_angle if solid_angle else None
