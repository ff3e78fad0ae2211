"""Reading source lists in the format of WSClean's `-save-source-list`."""

import codecs
import logging
import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import ARCSEC, Float64Array
from pfb_faceted.core.source_list import OUTSIDE, SourceList

log = logging.getLogger(__name__)

# The ending of a run's list.
SOURCE_LIST = "-sources.txt"
_REQUIRED = ("Type", "Ra", "Dec", "I")
_SPECTRUM = ("SpectralIndex", "LogarithmicSI", "ReferenceFrequency")
_SHAPE = ("MajorAxis", "MinorAxis", "Orientation")
# LOFAR's tools add these. They do not affect Stokes I.
_IGNORED = ("Patch", "Q", "U", "V")
_COLUMNS = ("Name", *_REQUIRED, *_SPECTRUM, *_SHAPE, *_IGNORED)

_FORMAT_LINE = re.compile(
    r"""["']?format\s*=(?P<after>.*)|#?\s*\((?P<before>.*)\)\s*=\s*format""", re.IGNORECASE
)
# A field ends at a comma that is outside brackets and quotes.
_FIELD = re.compile(r"""((?:\[[^][]*\]|'[^']*'|"[^"]*"|[^,])*),""")
_SECONDS = r"(\d+(?:\.\d*)?)"
_HOURS = re.compile(rf"([+-]?)(\d+)[:h](\d+)[:m]{_SECONDS}s?")
_DEGREES = re.compile(rf"([+-]?)(\d+)[.:d](\d+)[.:m]{_SECONDS}s?")
# In Jy. Sums of such fluxes still fit single precision.
_MOST_FLUX = 1e30


class _LineError(Exception):
    """The cause and the remedy of a fault in one line."""


class _Component(NamedTuple):
    """A line's values, in the units of `SourceList`."""

    name: str
    ra: float
    dec: float
    flux: float
    spectral_terms: list[float]
    is_logarithmic: bool
    reference_frequency: float
    major: float
    minor: float
    orientation: float


def is_source_list(name: str) -> bool:
    """Return whether a model's name is that of a text file with a list's suffix or format line."""
    try:
        with open(name, "rb") as file:
            start = file.read(2**16)
    except OSError:
        return False
    if start.startswith((b"SIMPLE", b"\x1f\x8b")):
        return False
    lines = start.decode(_encoding(start), "replace").splitlines()
    has_format_line = any(_FORMAT_LINE.fullmatch(line.strip()) for line in lines)
    return has_format_line or Path(name).suffix.lower() in (".txt", ".skymodel")


def names_outside_sources(path: str) -> bool:
    """Return whether there is such a file, with a source that a run found outside its image."""
    return Path(path).is_file() and any(line.startswith(OUTSIDE) for _, line in _lines(path))


def read_source_list(path: str) -> SourceList:
    """Return a file's components. A format line holds until the next, so lists may be joined."""
    defaults: dict[str, str] = {}
    components = []
    for number, line in _lines(path):
        try:
            if found := _FORMAT_LINE.fullmatch(line):
                defaults = _columns(found["after"] or found["before"] or "")
            elif line.strip(", \t") and not line.startswith("#"):
                components.append(_component(_cells(line, defaults), f"line {number}"))
        except _LineError as error:
            raise InputError(f"{path}, line {number}: {error}.") from None
    if not defaults:
        raise InputError(f"{path} has no format line; give a list that starts with 'Format ='.")
    sources = _as_arrays([each for each in components if each])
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


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8"


def _lines(path: str) -> Iterator[tuple[int, str]]:
    """Yield numbered lines. Lists outgrow the limit of `read_text`, so they are streamed."""
    try:
        with open(path, "rb") as raw:
            encoding = _encoding(raw.read(2))
        # Only names and comments can hold anything but ASCII, so their code page is immaterial.
        with open(path, encoding=encoding, errors="replace") as file:
            for number, line in enumerate(file, 1):
                yield number, line.lstrip("\ufeff").strip()
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}); check the path.") from error


def _fields(text: str) -> list[str]:
    return [_unquoted(field) for field in _FIELD.findall(f"{text},")]


def _unquoted(text: str) -> str:
    return text.strip().strip("'\"").strip()


def _columns(text: str) -> dict[str, str]:
    """Return the default of each of a format line's columns, in order; empty if it has none."""
    known = {name.lower(): name for name in _COLUMNS}
    defaults = {}
    for field in _fields(text.rstrip(", \t")):
        given, _, default = field.partition("=")
        name = known.get(given.strip().lower())
        if name is None:
            raise _LineError(
                f"the column {given.strip()[:40]!r} is unknown; name some of {', '.join(_COLUMNS)},"
                " with commas between them"
            )
        if name in defaults:
            raise _LineError(f"the column {name} is named twice; remove one")
        defaults[name] = _unquoted(default)
    for name in _REQUIRED:
        if name not in defaults:
            raise _LineError(f"the format line has no column {name}; add it")
    return defaults


def _cells(line: str, defaults: dict[str, str]) -> dict[str, str]:
    """Return a line's text in each column, with defaults filled in; nothing for a patch's line."""
    if not defaults:
        raise _LineError(
            "no format line comes before it; start the list with one, as in 'Format = Name, Type,"
            " Ra, Dec, I'"
        )
    fields = _fields(line)
    given = dict(zip(defaults, fields, strict=False))
    if given.get("Patch") and not any(given.get(name) for name in ("Name", "Type", "I")):
        return {}
    # A line may stop before the columns that it does not need. Otherwise it was cut short.
    is_cut = any(
        not defaults[name] and name not in _SHAPE for name in list(defaults)[len(fields) :]
    )
    if is_cut or any(fields[len(defaults) :]):
        raise _LineError(
            f"the format line names {len(defaults)} fields, and this has {len(fields)}; give one"
            " for each, with commas between them and the spectral terms in [brackets]"
        )
    return {name: given.get(name) or default for name, default in defaults.items()}


def _component(cells: dict[str, str], place: str) -> _Component | None:
    """Return the component of a line's cells, if any. One without a name is called `place`."""
    if not cells:
        return None
    kind = cells["Type"].upper()
    if kind not in ("POINT", "GAUSSIAN"):
        raise _wrong("Type", cells["Type"], "POINT or GAUSSIAN")
    terms = _spectral_terms(cells.get("SpectralIndex", ""))
    logarithmic = cells.get("LogarithmicSI") or "true"
    if logarithmic.lower() not in ("true", "false"):
        raise _wrong("LogarithmicSI", logarithmic, "true or false")
    major, minor, orientation = _shape(cells) if kind == "GAUSSIAN" else (0.0, 0.0, 0.0)
    return _Component(
        name=cells.get("Name") or place,
        ra=_right_ascension(cells["Ra"]),
        dec=_declination(cells["Dec"]),
        flux=_number("I", cells["I"], "a flux density in Jy"),
        spectral_terms=terms,
        is_logarithmic=logarithmic.lower() == "true",
        reference_frequency=_reference_frequency(cells.get("ReferenceFrequency", ""), terms),
        major=major,
        minor=minor,
        orientation=orientation,
    )


def _wrong(column: str, text: str, wanted: str) -> _LineError:
    shown = repr(text[:40]) if text else "missing"
    return _LineError(f"{column} is {shown}; give {wanted}")


def _number(column: str, text: str, wanted: str, least: float = -math.inf) -> float:
    try:
        value = float(text)
    except ValueError:
        raise _wrong(column, text, wanted) from None
    if not math.isfinite(value) or value < least:
        raise _wrong(column, text, wanted)
    return value


def _spectral_terms(text: str) -> list[float]:
    wanted = "finite numbers in brackets, as in [-0.7,0.1]"
    if text.startswith("[") != text.endswith("]"):
        raise _wrong("SpectralIndex", text, wanted)
    inner = text.strip("[] \t")
    return [_number("SpectralIndex", term, wanted) for term in inner.split(",")] if inner else []


def _reference_frequency(text: str, terms: list[float]) -> float:
    """Return it in Hz. A flat spectrum needs none, and then takes 1 GHz."""
    if not any(terms) and not text:
        return 1e9
    wanted = "a frequency in Hz, here or as the format line's default"
    # No radio telescope observes under 1 MHz, so less than that is in the wrong unit.
    least = 1e6 if any(terms) else 0
    return _number("ReferenceFrequency", text, wanted, least) or 1e9


def _shape(cells: dict[str, str]) -> tuple[float, float, float]:
    """Return a Gaussian's two full widths and its orientation, in radians."""
    wanted = "a Gaussian's full width in arcseconds, from 0 up"
    major = _number("MajorAxis", cells.get("MajorAxis", ""), wanted, 0)
    minor = _number("MinorAxis", cells.get("MinorAxis", ""), wanted, 0)
    if max(major, minor) * ARCSEC > math.pi:
        raise _LineError("the Gaussian is wider than the sky; give its axes in arcseconds")
    angle = cells.get("Orientation") or ("0" if major == minor else "")
    orientation = _number("Orientation", angle, "degrees from north through east")
    return major * ARCSEC, minor * ARCSEC, math.radians(orientation)


def _right_ascension(text: str) -> float:
    hours = _sexagesimal(_HOURS, text)
    if hours is None or abs(hours) > 24:
        raise _wrong("Ra", text, "hours, minutes and seconds, as in 19:39:25.03")
    return math.radians(15 * hours) % math.tau


def _declination(text: str) -> float:
    degrees = _sexagesimal(_DEGREES, text)
    if degrees is None or abs(degrees) > 90:
        raise _wrong("Dec", text, "degrees up to 90, minutes and seconds, as in -63.42.45.6")
    return math.radians(degrees)


def _sexagesimal(form: re.Pattern[str], text: str) -> float | None:
    """Return the hours or degrees, or None if the text is not of that form."""
    found = form.fullmatch(text.lower())
    if not found:
        return None
    whole, minutes, seconds = map(float, found.groups()[1:])
    # Writers round seconds up to 60 without carrying.
    if minutes >= 60 or seconds > 60:
        return None
    # The sign comes from the text, since the number -00 has none.
    sign = -1 if found[1] == "-" else 1
    return sign * (whole + minutes / 60 + seconds / 3600)


def _as_arrays(components: list[_Component]) -> SourceList:
    term_count = max((len(each.spectral_terms) for each in components), default=0)
    terms = np.zeros((len(components), term_count))
    for row, each in zip(terms, components, strict=True):
        row[: len(each.spectral_terms)] = each.spectral_terms
    return SourceList(
        name=np.array([each.name for each in components], str),
        ra=np.array([each.ra for each in components]),
        dec=np.array([each.dec for each in components]),
        flux=np.array([each.flux for each in components]),
        spectral_terms=terms,
        is_logarithmic=np.array([each.is_logarithmic for each in components], bool),
        reference_frequency=np.array([each.reference_frequency for each in components]),
        major=np.array([each.major for each in components]),
        minor=np.array([each.minor for each in components]),
        orientation=np.array([each.orientation for each in components]),
    )
