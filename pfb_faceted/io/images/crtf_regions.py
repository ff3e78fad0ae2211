"""CASA's region text format."""

import re
from functools import cache

import erfa
import numpy as np
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame
from casacore import quanta

from pfb_faceted.core.doppler import FITS_FRAMES, frequency_at
from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.io.files.text import LineError
from pfb_faceted.io.images.celestial_frames import by_casacore
from pfb_faceted.io.images.fits_header import ImageCoordinates
from pfb_faceted.io.images.region_axes import NUMBER, RegionAxes, local_axes
from pfb_faceted.io.images.region_shapes import Polygon, Region, Ring, SpectralRange, turned

_FORMS = {
    "box": "[[x1, y1], [x2, y2]]",
    "centerbox": "[[x, y], [width, height]]",
    "rotbox": "[[x, y], [width, height], angle]",
    "poly": "[[x1, y1], [x2, y2], [x3, y3], ...]",
    "circle": "[[x, y], radius]",
    "annulus": "[[x, y], [inner, outer]]",
    "ellipse": "[[x, y], [major, minor], angle]",
}
_LONG_NAMES = {"rectangularbox": "box", "rotatedbox": "rotbox", "polygon": "poly"}
_MARKS = ("ann", "line", "vector", "text", "symbol")
_KEYS = re.compile(
    r"coord|range|frame|veltype|restfreq|corr|color|usetex|line(width|style)|sym(size|thick)"
    r"|font(size|style)?|label(color|pos|off)?"
)
_OPTION = re.compile(
    r"""(\w+)\s*=\s*(?:\[([^\]]*)\]|"([^"]*)"|'([^']*)'|(.*?)(?=\s*(?:,|\s\w+\s*=|\s#|$)))[\s,]*"""
)
_SKY_FRAMES = ("J2000", "ICRS", "B1950", "B1950_VLA", "GALACTIC", "ECLIPTIC", "SUPERGAL")
_CASA_NAMES = {"fk5": "J2000", "fk4": "B1950"}
_CONVENTIONS = {"RADIO": "radio", "OPTICAL": "optical", "Z": "optical"}
_CONVENTIONS |= dict.fromkeys(("TRUE", "BETA", "RELATIVISTIC"), "relativistic")

Options = dict[str, str]


class CrtfReader:
    """Reads a file's lines in order."""

    def __init__(self, coordinates: ImageCoordinates) -> None:
        self._rest_frequency = coordinates.rest_frequency
        self._axes = cache(lambda frame: RegionAxes(coordinates, frame, _converted))
        self._globals: Options = {}

    def regions_in(self, line: str) -> list[Region]:
        sign, name, rest = re.split(r"\s*([a-zA-Z]+|$)\s*", line, maxsplit=1)
        name = _LONG_NAMES.get(name.lower(), name.lower())
        if sign.startswith("#") or not (sign or name) or name in _MARKS:
            return []
        if name == "global":
            self._globals |= _options(rest)
            return []
        if name not in _FORMS or sign not in ("", "+", "-"):
            raise LineError(f"{sign}{name} is no shape")
        found = re.fullmatch(r"(\[(?:[^\[\]]|\[[^\[\]]*\])*\])(.*)", rest)
        words = re.findall(r"[^\[\],\s][^\[\],]*", found[1] if found else "")
        wanted = max(len(words) // 2, 3) * 2 if name == "poly" else _FORMS[name].count(",") + 1
        if not found or len(words) != wanted:
            raise LineError(f"it should read {name}{_FORMS[name]}")
        options = self._globals | _options(found[2])
        frame = options.get("coord", "").upper()
        if frame not in (*_SKY_FRAMES, "", "IMAGE"):
            raise LineError(f"coord={frame} is not one of {', '.join(_SKY_FRAMES)}")
        if frame == "IMAGE":
            # Not CASA's: astropy's regions package writes it, and calls its pixels degrees.
            count = len(words) if name == "poly" else 4
            words[:count] = [re.sub(r"(?<=[\d.])\s*(deg)?\s*$", "pix", e) for e in words[:count]]
        is_in_pixels = _pixels(words[0]) is not None
        shape = _shape(name, words, self._axes("" if is_in_pixels or frame == "IMAGE" else frame))
        stokes = tuple(re.findall(r"\w+", options.get("corr", "").upper()))
        return [Region(shape, sign != "-", self._range(options), stokes)]

    def _range(self, options: Options) -> SpectralRange | None:
        if not options.get("range"):
            return None
        ends = options["range"].split(",")
        if len(ends) != 2:
            raise LineError("a range has two ends, as in range=[1.4GHz, 1.5GHz]")
        channels = [each for each in map(_pixels, ends) if each is not None]
        if len(channels) == 2:
            return SpectralRange(min(channels), max(channels), is_of_bands=True)
        frame = options.get("frame", "").upper()
        if frame and frame not in FITS_FRAMES:
            raise LineError(f"frame={frame} is no spectral frame, such as LSRK or BARY")
        low, high = sorted(self._frequency(end, options) for end in ends)
        return SpectralRange(low, high, FITS_FRAMES.get(frame))

    def _frequency(self, word: str, options: Options) -> float:
        if not word.strip().endswith("/s"):
            return _value(word, "Hz", "frequency, velocity or pair of channels")
        rest = self._rest_frequency
        if "restfreq" in options:
            rest = _value(options["restfreq"], "Hz", "frequency")
        if not rest:
            raise LineError("a range of velocities needs restfreq= or --rest-frequency")
        convention = options.get("veltype", "RADIO").upper()
        if convention not in _CONVENTIONS:
            raise LineError(f"veltype={convention} is not one of {', '.join(_CONVENTIONS)}")
        velocity = _value(word, "km/s", "velocity")
        with np.errstate(all="ignore"):
            frequency = float(frequency_at(velocity, rest, _CONVENTIONS[convention]))
        if not 0 < frequency < np.inf:
            raise LineError(f"{word.strip()} is beyond the speed of light")
        return frequency


def _options(text: str) -> Options:
    options = {}
    text = text.lstrip(", \t")
    while text and not text.startswith("#"):
        found = _OPTION.match(text)
        if not found or not _KEYS.fullmatch(found[1].lower()):
            raise LineError(f"{text.split()[0]} is no option")
        options[found[1].lower()] = "".join(found.groups("")[1:]).strip()
        text = text[found.end() :]
    return options


def _shape(name: str, words: list[str], axes: RegionAxes) -> Ring | Polygon:
    """Lay a shape on the image as CASA does: only its corners, or its centre, are projected."""
    count = len(words) if name in ("box", "poly") else 2
    in_pixels = [each for each in map(_pixels, words[:count]) if each is not None]
    if 0 < len(in_pixels) < count:
        raise LineError("its positions mix pixels and angles")
    points = np.reshape(in_pixels, (-1, 2)) if in_pixels else _directions(words[:count])
    if name == "box":
        points = np.column_stack([points[[0, 1, 1, 0], 0], points[[0, 0, 1, 1], 1]])
    places = points if in_pixels else axes.pixels(erfa.s2c(*points.T))
    if name in ("box", "poly"):
        return Polygon(places)
    sizes = np.array([_length(word, axes) for word in words[2:4]])
    angle = turned(_value(words[4], "rad", "angle") if len(words) == 5 else 0)
    if name.endswith("box"):
        corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * sizes / 2 @ angle.T
        if in_pixels:
            return Polygon(places + corners)
        return Polygon(axes.pixels(_shifted(points[0], corners * axes.cell)))
    steps = (np.eye(2) if in_pixels else axes.west_and_north) @ angle
    if name == "ellipse":
        return Ring(places[0], steps, sizes[::-1], np.zeros(2))
    inner, outer = sizes if name == "annulus" else (0, sizes[0])
    if inner > outer:
        raise LineError("its inner radius is over the outer")
    return Ring(places[0], steps, np.full(2, outer), np.full(2, inner))


def _shifted(start: Float64Array, offsets: Float64Array) -> Float64Array:
    """Return the (point, 3) vectors reached by going north, and then along a great circle west.

    Args:
        start: the (2,) longitude and latitude in radians.
        offsets: (point, 2) radians to the west and the north.
    """
    longitude, latitude = start
    west, north = offsets.T
    east = local_axes(longitude, latitude)[0]
    meridian = erfa.s2c(longitude, latitude + north)
    return np.asarray(np.cos(west)[:, None] * meridian - np.outer(np.sin(west), east))


def _directions(words: list[str]) -> Float64Array:
    """Return (point, 2) longitudes and latitudes in radians."""
    # Colons mean hours to casacore, which no latitude is in.
    words[1::2] = [word.replace(":", ".", 2) + "." * (word.count(":") == 1) for word in words[1::2]]
    points = np.reshape([_value(word, "rad", "angle or pixel") for word in words], (-1, 2))
    if np.abs(points[:, 1]).max() > np.pi / 2 + 1e-9:
        raise LineError("a latitude is beyond the pole")
    return points


def _length(word: str, axes: RegionAxes) -> float:
    """Return it in pixels."""
    length = _pixels(word)
    if length is None:
        length = _value(word, "rad", "length with a unit") / axes.cell
    if length < 0:
        raise LineError(f"the length {word.strip()} is negative")
    return length


def _pixels(word: str) -> float | None:
    found = re.fullmatch(rf"({NUMBER})\s*(pix|chan|channel)", word.strip())
    return float(found[1]) if found else None


def _value(word: str, unit: str, kind: str) -> float:
    try:
        quantity = quanta.quantity(word.strip())
    except RuntimeError:
        quantity = quanta.quantity(0.0, "")
    if not (quantity.conforms(quanta.quantity(1.0, unit)) and np.isfinite(quantity.get_value())):
        raise LineError(f"{word.strip()} is no {kind}")
    return float(quantity.get_value(unit))


def _converted(vectors: Float64Array, world: WCS, frame: str) -> Float64Array:
    own = wcs_to_celestial_frame(world).name
    longitude, latitude = erfa.c2s(vectors)
    return by_casacore(longitude, latitude, _CASA_NAMES.get(own, own.upper()), frame)
