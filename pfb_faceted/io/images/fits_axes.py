"""Bringing a FITS image's axes into one form, whatever their order, units and matrix."""

import re

import numpy as np
from astropy.io import fits

from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.core.units import size_of

VELOCITIES = ("VRAD", "VOPT", "VELO", "FELO", "ZOPT")
_NOT_SKY = ("FREQ", "WAVE", "AWAV", "STOKES", *VELOCITIES)
_OF_AXIS = re.compile(r"(NAXIS|CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CROTA|P[VS])(\d)(_\d+)?")
# CASA has also written PC01_02 and PC001002.
_OF_MATRIX = re.compile(r"(PC|CD)0*([1-9])_?0*([1-9])")


class HeaderError(ValueError):
    """What makes a header useless, as a clause for the user."""


def degrees_per(unit: object, default: str = "deg") -> float:
    """Return the size of an angle's unit, or of `default` if it names none."""
    try:
        return size_of(str(unit or "").strip(" .") or default, "arcsec") / 3600
    except ValueError:
        raise HeaderError(f"{unit} is no unit of angle") from None


def is_celestial(kind: str) -> bool:
    """Tell whether a CTYPE is a longitude or a latitude on the sky."""
    return bool(re.match(r"RA\b|DEC\b|.L(ON|AT)\b", kind))


def _is_second(kind: str) -> bool:
    return bool(re.match(r"DEC\b|.LAT\b|-?M$", kind))


def axis_order(header: fits.Header) -> list[int]:
    """Return the numbers of the array's axes: those of longitude and latitude, then the rest."""
    kinds = {n: str(header.get(f"CTYPE{n}", "")) for n in range(1, header["NAXIS"] + 1)}
    sky = [number for number, kind in kinds.items() if is_celestial(kind)]
    if len(sky) != 2:
        sky = [number for number, kind in kinds.items() if not kind.startswith(_NOT_SKY)][:2]
    if len(sky) < 2:
        raise HeaderError("it has fewer than two axes on the sky")
    sky.sort(key=lambda number: _is_second(kinds[number]))
    return sky + [number for number in kinds if number not in sky]


def in_standard_form(header: fits.Header) -> fits.Header:
    """Return a header with its axes in `axis_order`, and those on the sky in degrees.

    CD and CROTA are gone. PC remains only for a turned or sheared image.
    """
    new_number = {old: new for new, old in enumerate(axis_order(header), 1)}
    matrix = {
        (new_number.get(row, row), new_number.get(column, column)): value
        for (row, column), value in _matrix_of(header).items()
    }
    result = header.copy()
    renamed = {}
    for key in header:
        found = _OF_AXIS.fullmatch(key)
        if found and found[1] != "CROTA":
            number = new_number.get(int(found[2]), found[2])
            renamed[f"{found[1]}{number}{found[3] or ''}"] = header[key]
        if found or _OF_MATRIX.fullmatch(key):
            result.remove(key, ignore_missing=True, remove_all=True)
    for key, value in renamed.items():
        result[key] = value
    for (row, column), value in matrix.items():
        if row == column:
            result[f"CDELT{row}"] = value
    for row in (1, 2):
        _set_sky_axis(result, row, np.array([matrix.get((row, n), 0.0) for n in (1, 2)]))
    return result


def _matrix_of(header: fits.Header) -> dict[tuple[int, int], float]:
    """Return the steps of each world coordinate along each pixel axis, as far as they are given."""
    given: dict[str, dict[tuple[int, int], float]] = {"PC": {}, "CD": {}}
    for found in filter(None, map(_OF_MATRIX.fullmatch, header)):
        given[found[1]][int(found[2]), int(found[3])] = float(header[found[0]])
    steps = {(n, n): float(header[f"CDELT{n}"]) for n in range(1, 10) if f"CDELT{n}" in header}
    if given["PC"]:
        scaled = {at: steps.get((at[0], at[0]), 1.0) * each for at, each in given["PC"].items()}
        return steps | scaled
    if given["CD"]:
        rows = {row for row, _ in given["CD"]}
        return {at: step for at, step in steps.items() if at[0] not in rows} | given["CD"]
    x, y = axis_order(header)[:2]
    angle = np.radians(float(header.get(f"CROTA{y}", 0)))
    if not angle:
        return steps
    along_x = steps.get((x, x), 1.0)
    along_y = steps.get((y, y), 1.0)
    turned = {(x, x): along_x * np.cos(angle), (x, y): -along_y * np.sin(angle)}
    return steps | turned | {(y, x): along_x * np.sin(angle), (y, y): along_y * np.cos(angle)}


def _set_sky_axis(header: fits.Header, row: int, steps: Float64Array) -> None:
    """Write one row of the matrix, given in the axis's own unit."""
    try:
        size = degrees_per(header.get(f"CUNIT{row}"))
    except HeaderError:
        if is_celestial(str(header.get(f"CTYPE{row}", ""))):
            raise
        return
    if size != 1:
        header[f"CUNIT{row}"] = "deg"
        header[f"CRVAL{row}"] = size * header.get(f"CRVAL{row}", 0)
    length = float(np.hypot(*steps))
    if not length:
        return
    header[f"CDELT{row}"] = size * float(np.copysign(length, steps[row - 1]))
    if abs(steps[2 - row]) > 1e-9 * length:
        for column, step in enumerate(steps, 1):
            header[f"PC{row}_{column}"] = size * step / header[f"CDELT{row}"]


def pixel_matrix(header: fits.Header) -> Float64Array:
    """Return the (world axis, pixel axis) steps in degrees of a header in standard form."""
    turn = [[header.get(f"PC{i}_{j}", float(i == j)) for j in (1, 2)] for i in (1, 2)]
    return np.array([[header.get(f"CDELT{i}", 1)] for i in (1, 2)]) * turn


def is_turned(header: fits.Header) -> bool:
    """Tell whether the pixels of a header in standard form do not run along the sky's axes."""
    is_skew = any(header.get(key) for key in ("PC1_2", "PC2_1"))
    is_polar = abs(header.get("CRVAL2", 0)) == 90
    return is_skew or (header.get("LONPOLE", 180) % 360 != 180 and not is_polar)
