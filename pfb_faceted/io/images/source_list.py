"""Reading source lists in makesourcedb's format, as DP3, LSMTool and WSClean write them."""

import cmath
import logging
import math
import re
import zlib
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import ARCSEC, LIGHT_SPEED, Float64Array
from pfb_faceted.core.source_list import BEYOND, OUTSIDE, WSCLEAN_NAME, SourceList
from pfb_faceted.io.files.text import LineError, decoded, read_text
from pfb_faceted.io.images.list_format import (
    WSCLEAN_COLUMNS,
    Cells,
    ListFormat,
    is_format_line,
    number_in,
    wrong,
)
from pfb_faceted.io.images.list_positions import position_of

log = logging.getLogger(__name__)

# The ending of a run's list.
SOURCE_LIST = "-sources.txt"
_WANTED = "the path of a source list"
# The names in a run's list. Those that do not state their angles' rule have them from the north.
_OUR_NAME = re.compile(rf"(c|d|{OUTSIDE}|{BEYOND})[1-9]\d*")
_TRUTHS = dict.fromkeys(("true", "t", "yes", "y", "1"), True)
_TRUTHS |= dict.fromkeys(("false", "f", "no", "n", "0"), False)
# In Jy. Sums of such fluxes still fit single precision.
_MOST_FLUX = 1e30
# A line's values, by the names and in the units of `SourceList`'s fields.
_Component = dict[str, Any]
_TYPES = {"name": str, "is_logarithmic": bool, "is_absolute": bool}


def is_source_list(name: str) -> bool:
    """Return whether a model's name is that of a text file with a list's suffix or format line."""
    try:
        with open(name, "rb") as file:
            start = file.read(2**16)
    except OSError:
        return False
    if start.startswith((b"SIMPLE", b"\x1f\x8b")):
        return False
    has_format_line = any(map(is_format_line, _lines(decoded(start) or "")))
    return has_format_line or Path(name).suffix.lower() in (".txt", ".skymodel")


def names_outside_sources(path: str) -> bool:
    """Return whether there is such a file, with a source that a run found outside its image."""
    text = read_text(path, _WANTED, None) if Path(path).is_file() else ""
    return any(line.startswith((OUTSIDE, BEYOND)) for line in _lines(text))


def read_source_list(path: str) -> SourceList:
    """Return a file's components."""
    layout = ListFormat()
    components = []
    doubtful = 0
    for number, line in enumerate(_lines(read_text(path, _WANTED, None)), 1):
        try:
            if (cells := layout.cells(line)) and not _is_patch(cells):
                components.append(_component(cells, f"line {number}"))
                if cells.get("SpectralIndex") == "[]":
                    doubtful += any(_spectral_terms(layout.default_of("SpectralIndex")))
        except LineError as error:
            raise InputError(f"{path}, line {number}: {error}.") from None
    if not layout.names:
        raise InputError(f"{path} has no format line; give a list that starts with 'Format ='.")
    if doubtful:
        log.warning(
            "%s: a SpectralIndex of [] is flat, as in DP3, but LSMTool writes it for the format"
            " line's default; if it did, delete those brackets (components: %d).",
            path,
            doubtful,
        )
    sources = _as_arrays(components)
    if not len(sources):
        log.warning("%s lists no components, so the model is empty.", path)
    return sources


def check_spectra(sources: SourceList, frequency: Float64Array, path: str) -> None:
    """Refuse a list with a spectrum that overflows at one of (channel,) frequencies in Hz."""
    for each in np.unique(frequency):
        is_usable = np.abs(sources.flux_at(np.array([each]))[0]) < _MOST_FLUX
        if not is_usable.all():
            raise InputError(
                f"{path}: the flux of {sources.name[is_usable.argmin()]} overflows at"
                f" {each / 1e6:.6g} MHz; check its SpectralIndex, and that its ReferenceFrequency"
                " is in Hz."
            )


def checksum_of(sources: SourceList) -> int:
    """Return a checksum of the components' values, whatever the layout of their file.

    The journals of `predict` store it, so neither these arrays nor their order may change.
    """
    columns = [sources.ra, sources.dec, sources.flux, sources.spectral_terms]
    columns += [sources.is_logarithmic.astype(float), sources.reference_frequency]
    columns += [sources.major, sources.minor, sources.orientation]
    return zlib.crc32(np.column_stack(columns).astype("<f8").tobytes())


def polarisation_checksum(sources: SourceList) -> int:
    """Return a checksum of Q, U and V, which `checksum_of` leaves out."""
    return zlib.crc32(np.hstack([sources.polarised, sources.rotation]).astype("<f8").tobytes())


def _lines(text: str) -> list[str]:
    """Each of several lists that were joined may begin with a byte-order mark."""
    return [line.lstrip("\ufeff").strip() for line in text.split("\n")]


def _is_patch(cells: Cells) -> bool:
    """Tell whether a line only declares a patch. Any flux in it is that of the patch's members."""
    if cells.get("Name") or "Patch" not in cells:
        return False
    return not cells["I"] or ("Name" in cells and bool(cells["Patch"]))


def _component(cells: Cells, place: str) -> _Component:
    """Return the component of a line's cells. One without a name is called `place`."""
    kind = cells.get("Type", "").upper() or "POINT"
    if kind not in ("POINT", "GAUSSIAN"):
        raise wrong("Type", cells["Type"], "POINT or GAUSSIAN")
    name = cells.get("Name") or place
    terms = _spectral_terms(cells.get("SpectralIndex", ""))
    major, minor, orientation = _shape(cells) if kind == "GAUSSIAN" else (0.0, 0.0, 0.0)
    is_ours = tuple(cells) == WSCLEAN_COLUMNS and bool(_OUR_NAME.fullmatch(name))
    # WSClean's Gaussians are round. As its pixels, they have the w-term that DP3's rule leaves out.
    is_wscleans = major == minor and bool(WSCLEAN_NAME.fullmatch(name))
    ra, dec = position_of(cells)
    component = {
        "name": name,
        "ra": ra,
        "dec": dec,
        "flux": number_in("I", cells["I"], "a flux density in Jy"),
        "spectral_terms": terms,
        "is_logarithmic": _truth(cells, "LogarithmicSI", default=True),
        "reference_frequency": _reference_frequency(cells.get("ReferenceFrequency", ""), terms),
        "major": major,
        "minor": minor,
        "orientation": orientation,
        "is_absolute": _truth(cells, "OrientationIsAbsolute", default=is_ours or is_wscleans),
        "polarised": [_optional(cells, stokes, "a flux density in Jy") for stokes in "QUV"],
        "rotation": [0.0] * 3,
    }
    return _with_rotation(component, cells)


def _optional(cells: Cells, column: str, wanted: str) -> float:
    """Return a number that is zero by default. LSMTool fills some empty cells with N/A."""
    text = cells.get(column, "")
    value = number_in(column, text, wanted) if text not in ("", "N/A") else 0.0
    if abs(value) > _MOST_FLUX:
        raise wrong(column, text, wanted)
    return value


def _truth(cells: Cells, column: str, *, default: bool) -> bool:
    text = cells.get(column, "")
    if text and text.lower() not in _TRUTHS:
        raise wrong(column, text, "true or false")
    return _TRUTHS.get(text.lower(), default)


def _with_rotation(component: _Component, cells: Cells) -> _Component:
    """Turn Q and U into a fraction of I and an angle, if the line has a rotation measure."""
    measure = _optional(cells, "RotationMeasure", "a number in rad/m²")
    fraction = _optional(cells, "PolarizedFraction", "a fraction of I")
    angle = _optional(cells, "PolarizationAngle", "radians from north through east")
    wavelength = _optional(cells, "ReferenceWavelength", "a wavelength in metres")
    q, u, v = component["polarised"]
    if fraction and (q or u or wavelength):
        raise LineError(
            "PolarizedFraction comes with Q, U or ReferenceWavelength; give either those, or it"
            " and the angle at zero wavelength"
        )
    if (q or u) and cells.get("RotationMeasure"):
        if wavelength <= 0:
            wanted = "the frequency of Q and U in Hz, or their ReferenceWavelength"
            text = cells.get("ReferenceFrequency", "")
            wavelength = LIGHT_SPEED / number_in("ReferenceFrequency", text, wanted, 1e6)
        total = _as_arrays([component]).flux_at(np.array([LIGHT_SPEED / wavelength])).item()
        if not total:
            raise LineError("I is zero, so Q and U are no fraction of it; omit RotationMeasure")
        fraction, turn = cmath.polar(complex(q, u) / total)
        angle = turn / 2 - measure * wavelength**2
        q = u = 0.0
    return component | {"polarised": [q, u, v], "rotation": [fraction, angle, measure]}


def _spectral_terms(text: str) -> list[float]:
    wanted = "finite numbers in brackets, as in [-0.7,0.1]"
    if text.startswith("[") != text.endswith("]"):
        raise wrong("SpectralIndex", text, wanted)
    inner = text.strip("[] \t")
    return [number_in("SpectralIndex", term, wanted) for term in inner.split(",")] if inner else []


def _reference_frequency(text: str, terms: list[float]) -> float:
    """Return it in Hz. A flat spectrum needs none, and then takes 1 GHz."""
    if not any(terms) and not text:
        return 1e9
    wanted = "a frequency in Hz, here or as the format line's default"
    # No radio telescope observes under 1 MHz, so less than that is in the wrong unit.
    least = 1e6 if any(terms) else 0
    return number_in("ReferenceFrequency", text, wanted, least) or 1e9


def _shape(cells: Cells) -> tuple[float, float, float]:
    """Return a Gaussian's two full widths and its orientation, in radians."""
    wanted = "a Gaussian's full width in arcseconds, from 0 up"
    major = number_in("MajorAxis", cells.get("MajorAxis", ""), wanted, 0)
    minor = number_in("MinorAxis", cells.get("MinorAxis", ""), wanted, 0)
    if max(major, minor) * ARCSEC > math.pi:
        raise LineError("the Gaussian is wider than the sky; give its axes in arcseconds")
    angle = cells.get("Orientation") or ("0" if major == minor else "")
    orientation = number_in("Orientation", angle, "degrees from north through east")
    return major * ARCSEC, minor * ARCSEC, math.radians(orientation)


def _as_arrays(components: list[_Component]) -> SourceList:
    columns: dict[str, Any] = {e.name: [c[e.name] for c in components] for e in fields(SourceList)}
    count = max(map(len, columns["spectral_terms"]), default=0)
    for name, width in (("spectral_terms", count), ("polarised", 3), ("rotation", 3)):
        padded = [row + [0.0] * (width - len(row)) for row in columns[name]]
        columns[name] = np.reshape(padded, (len(components), width))
    return SourceList(**{name: np.array(e, _TYPES.get(name, float)) for name, e in columns.items()})
