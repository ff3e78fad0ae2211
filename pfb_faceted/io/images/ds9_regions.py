"""DS9's region files."""

import re
from functools import cache

import erfa
import numpy as np
from astropy.coordinates import FK4, BarycentricMeanEcliptic, SkyCoord
from astropy.time import Time
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.core.units import degrees_of
from pfb_faceted.io.files.text import LineError
from pfb_faceted.io.images.fits_header import ImageCoordinates
from pfb_faceted.io.images.region_axes import NUMBER, RegionAxes
from pfb_faceted.io.images.region_shapes import Polygon, Region, Ring, turned

_FORMS = {
    "circle": "x, y, radius",
    "annulus": "x, y, inner, outer",
    "ellipse": "x, y, radius, radius, angle",
    "box": "x, y, width, height, angle",
    "polygon": "x1, y1, x2, y2, x3, y3",
    "panda": "x, y, start, stop, n, inner, outer, n",
    "epanda": "x, y, start, stop, n, inner, inner, outer, outer, n, angle",
    "bpanda": "x, y, start, stop, n, inner, inner, outer, outer, n, angle",
}
_MARKS = ("point", "line", "vector", "text", "ruler", "compass", "projection", "segment")
_PIXEL_SYSTEMS = ("image", "physical", "amplifier", "detector")
# The name of the image's own frame is empty.
_SKY_SYSTEMS = {"j2000": "fk5", "b1950": "fk4", "wcs": ""}
_SKY_SYSTEMS |= {name: name for name in ("fk5", "fk4", "icrs", "galactic", "ecliptic")}
# Text, which may hold anything. A quote after a digit is a unit.
_QUOTED = re.compile(r"""\{[^{}]*\}|(?<![\d.])("[^"]*"|'[^']*')""")


class Ds9Reader:
    """Reads a file's lines in order."""

    def __init__(self, coordinates: ImageCoordinates) -> None:
        self._axes_of = cache(lambda frame: RegionAxes(coordinates, frame, _converted))
        self._system = "physical"
        self._is_included = True

    def regions_in(self, line: str) -> list[Region]:
        line = _QUOTED.sub("", line).lower()
        commands = [] if line.startswith("#") else line.split(";")
        return [each for command in commands if (each := self._region_in(command))]

    def _region_in(self, command: str) -> Region | None:
        body = command.partition("#")[0].strip()
        name, *words = re.findall(r"[^\s,()|]+", body.lstrip("+-")) or [""]
        include = re.search(r"\binclude\s*=\s*([01])", command)
        is_included = body[0] == "+" if body.startswith(("+", "-")) else self._is_included
        if include:
            is_included = include[1] == "1"
        if name == "global":
            self._is_included = is_included
        elif name in (*_PIXEL_SYSTEMS, *_SKY_SYSTEMS) and not words:
            self._system = name
        elif name not in (*_MARKS, "", "tile") and words[:1] != ["point"]:
            return Region(self._shape(name, words), is_included)
        return None

    @property
    def _axes(self) -> RegionAxes:
        return self._axes_of(_SKY_SYSTEMS.get(self._system, ""))

    def _shape(self, name: str, words: list[str]) -> Ring | Polygon:
        if name not in _FORMS:
            raise LineError(f"{name[:20]} is no shape or coordinate system")
        # The number of an annulus's rings does not change its area.
        words = [word for word in words if not word.startswith("n=")]
        is_oblong = name in ("ellipse", "box", "epanda", "bpanda")
        if is_oblong and not len(words) % 2:
            words.append("0")
        least = _FORMS[name].count(",") + 1
        most = least if name == "circle" or name.endswith("panda") else len(words)
        if not least <= len(words) <= most or (name == "polygon" and len(words) % 2):
            raise LineError(f"it should read {name}({_FORMS[name]})")
        if name == "polygon":
            return Polygon(np.array(list(map(self._position, words[::2], words[1::2]))))
        steps = np.eye(2) if self._system in _PIXEL_SYSTEMS else self._axes.west_and_north
        angle = _angle(words.pop()) if is_oblong else 0.0
        lengths, sector = words[2:], None
        if name.endswith("panda"):
            # DS9 adds the frame's angle both to an oblong's and to those counted from its axis.
            again = is_oblong * np.arctan2(steps[1, 0], steps[0, 0])
            lengths, sector = words[5:-1], (_angle(words[2]) + again, _angle(words[3]) + again)
        is_square = name in ("box", "bpanda")
        sizes = np.repeat(list(map(self._length, lengths)), 2 - is_oblong) / (1 + is_square)
        rings = sorted(sizes.reshape(-1, 2), key=max)
        inner = rings[0] * (len(rings) > 1)
        centre = self._position(*words[:2])
        return Ring(centre, steps @ turned(angle), rings[-1], inner, is_square, sector)

    def _position(self, x: str, y: str) -> Float64Array:
        """Return the (2,) x and y, counted from zero."""
        in_pixels = [each for each in map(self._pixels, (x, y)) if each is not None]
        if len(in_pixels) == 2:
            return np.subtract(in_pixels, 1.0)
        if in_pixels:
            raise LineError("a position mixes pixels and angles")
        latitude = _angle(y)
        if abs(latitude) > np.pi / 2 + 1e-9:
            raise LineError("a latitude is beyond the pole")
        has_hours = self._system not in ("galactic", "ecliptic")
        return self._axes.pixels(erfa.s2c(_angle(x, has_hours=has_hours), latitude))

    def _length(self, word: str) -> float:
        """Return it in pixels."""
        length = self._pixels(word)
        if length is None:
            length = _angle(word) / self._axes.cell
        if length < 0:
            raise LineError(f"the length {word} is negative")
        return length

    def _pixels(self, word: str) -> float | None:
        found = re.fullmatch(rf"({NUMBER})([ip]?)", word)
        return float(found[1]) if found and (found[2] or self._system in _PIXEL_SYSTEMS) else None


def _angle(word: str, *, has_hours: bool = False) -> float:
    """Return it in radians. `has_hours` says what stands before a first colon."""
    try:
        return float(np.radians(degrees_of(word, has_hours=has_hours)))
    except ValueError:
        raise LineError(f"{word} is no number or angle") from None


def _converted(vectors: Float64Array, world: WCS, frame: str) -> Float64Array:
    """DS9 takes B1950's epoch and the ecliptic's equinox from the image's date, or else J2000."""
    date = Time(np.nan_to_num(world.wcs.mjdobs, nan=erfa.DJM00), format="mjd", scale="tt")
    dated = {"fk4": FK4(obstime=date), "ecliptic": BarycentricMeanEcliptic(equinox=date)}
    own = wcs_to_celestial_frame(world)
    given = SkyCoord(*erfa.c2s(vectors), unit="rad", frame=dated.get(own.name, own))
    moved = given.transform_to(dated.get(frame, frame), merge_attributes=False).spherical
    return np.asarray(erfa.s2c(moved.lon.rad, moved.lat.rad))
