"""The units that a FITS image's BUNIT may name."""

import re

from astropy import units

from pfb_faceted.core.units import size_of

_UNIT = re.compile(
    r"(?:10(?:\*\*|\^)\(?(?P<power>[-+]?\d+)\)?|(?P<factor>[\d.]+(?:e[-+]?\d+)?))?[\s*]*"
    r"(?P<prefix>milli|micro|[kmuµμn]|)(?P<base>jy|jansky|k\b|kelvin)(?P<rest>.*)",
    re.IGNORECASE,
)
_SOLID_ANGLE = re.compile(r"(sr|ster)|deg|arcmin|arcsec", re.IGNORECASE)


def without_prefix(unit: str) -> tuple[float, str]:
    """Return the factor that takes values to a unit in Jy or K, and that unit.

    Any other unit is returned as it is.
    """
    found = _UNIT.fullmatch(unit.strip())
    if not found:
        return 1.0, unit
    # A prefix is the same on any unit, and astropy spells out the long ones only on long names.
    prefix = found["prefix"]
    factor = size_of(prefix + ("meter" if len(prefix) > 1 else "m"), "m")
    factor = factor * float(found["factor"] or 1) * 10.0 ** int(found["power"] or 0)
    # Old headers are all in capitals, and nobody measures megajanskys in a beam or a pixel.
    if prefix == "M" and _SOLID_ANGLE.search(found["rest"]):
        factor *= 1e9
    base = "Jy" if found["base"].lower().startswith("j") else "K"
    return factor, unit if factor == 1 and base == "Jy" else base + found["rest"]


def jansky_per_steradian(unit: str, frequency: float | None) -> float | None:
    """Return the size of a unit from `without_prefix`, if it is a brightness at `frequency` Hz."""
    if re.fullmatch(r"K( *\(.*\))?", unit.strip()) and frequency:
        law = units.brightness_temperature(frequency * units.Hz)
        return float(units.K.to("Jy/sr", equivalencies=law))
    if unit.lower().startswith("jy") and (found := _SOLID_ANGLE.search(unit)):
        return 1.0 if found[1] else 1 / size_of(found[0], "rad") ** 2
    return None
