"""Array layouts: idealised ones, and tables of positions."""

import re
import unicodedata
from dataclasses import dataclass

import erfa
import numpy as np

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.io.files.text import read_text

_WGS84 = 1
_VLA_SITE = np.radians(-107.618), np.radians(34.079), 2124.0
_VLA_ARM_METRES = {"vla-a": 21000.0, "vla-b": 6400.0, "vla-c": 1950.0, "vla-d": 600.0}
_DEFAULT_DIAMETER = 25.0
_COLUMNS = ("x", "y", "z", r"(dish)?diam\w*", r"name|station|ant\w*")
_WANTED = "--array vla-a, vla-b, vla-c, vla-d or a table of ITRF X Y Z in metres"


@dataclass(frozen=True)
class Antennas:
    """(antenna, 3) ITRF positions and (antenna,) dish diameters, in metres."""

    telescope: str
    positions: Float64Array
    diameters: Float64Array
    names: list[str]

    @property
    def site(self) -> tuple[float, float]:
        """The longitude and latitude of the array's centre in radians."""
        longitude, latitude, _ = erfa.gc2gd(_WGS84, self.positions.mean(axis=0))
        return float(longitude), float(latitude)


def read_antennas(source: str) -> Antennas:
    """Return a built-in layout, or a table whose rows are X Y Z [diameter [name]].

    A heading that names the columns may give another order.
    """
    if source.lower() in _VLA_ARM_METRES:
        return _idealised_vla(_VLA_ARM_METRES[source.lower()])
    rows: list[tuple[list[float], float, str]] = []
    order: list[int] = []
    text = unicodedata.normalize("NFKC", read_text(source, _WANTED))
    for number, line in enumerate(text.split("\n"), 1):
        named = [] if rows else _column_order(line.lstrip("# "))
        if named:
            order = named
            continue
        words = _words(line)
        if order and words:
            words = [words[column] for column in order if column < len(words)]
        row = _row(words, len(rows))
        if row is not None:
            rows.append(row)
        elif words and (rows or order or _looks_like_positions(words)):
            raise InputError(f"Line {number} of {source} does not start with X Y Z; correct it.")
    if len(rows) < 2:
        raise InputError(f"{source} lists fewer than two antennas; give {_WANTED}.")
    positions, diameters, names = zip(*rows, strict=True)
    if not np.all(np.abs(np.linalg.norm(positions, axis=1) - 6.37e6) < 5e4):
        raise InputError(f"The positions in {source} are not on the Earth; give {_WANTED}.")
    return Antennas("simulated", np.array(positions), np.array(diameters), list(names))


def _looks_like_positions(words: list[str]) -> bool:
    """Tell a malformed first row from a title: it has several numbers of 1000 or more."""
    return sum(bool(re.search(r"\d{4}[.,]", word)) for word in words) > 1


def _words(line: str) -> list[str]:
    line = line.partition("#")[0].replace("\N{MINUS SIGN}", "-").replace('"', "").strip()
    # Where something else separates the columns, a comma inside a number is a decimal point.
    if re.match(r"[-+]?\d+,\d+([eE][-+]?\d+)?[;\s]", line):
        line = line.replace(",", ".")
    return [word for word in re.split(r"[,;\s]+", line) if word]


def _column_order(heading: str) -> list[int]:
    """Return where a heading puts X, Y, Z, the diameter and the name; nothing if it is none."""
    cells = re.split(r"[,;\t]" if re.search(r"[,;\t]", heading) else r"\s+", heading.lower())
    names = [re.sub(r'[\[(].*|itrf|_m$|[\s_"]', "", cell) for cell in cells]
    names = [name for name in names if name]
    matches = [
        [column for column, name in enumerate(names) if re.fullmatch(pattern, name)]
        for pattern in _COLUMNS
    ]
    has_xyz = all(matches[:3])
    return [columns[0] for columns in matches if columns] if has_xyz else []


def _is_number(word: str) -> bool:
    try:
        return bool(np.isfinite(float(word)))
    except ValueError:
        return False


def _row(words: list[str], index: int) -> tuple[list[float], float, str] | None:
    if len(words) < 3 or not all(map(_is_number, words[:3])):
        return None
    rest = words[3:]
    diameter = float(rest.pop(0)) if rest and _is_number(rest[0]) else _DEFAULT_DIAMETER
    position = list(map(float, words[:3]))
    name = rest[0] if rest else f"A{index:02}"
    return position, diameter, name


def _idealised_vla(arm_metres: float) -> Antennas:
    """Three arms of nine antennas, whose distances from the centre follow the VLA's power law."""
    longitude, latitude, _ = _VLA_SITE
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    north = np.cross(erfa.s2c(longitude, latitude), east)
    offsets = [
        arm_metres * (station / 9) ** 1.716 * (np.sin(azimuth) * east + np.cos(azimuth) * north)
        for azimuth in np.radians([355, 115, 236])
        for station in range(1, 10)
    ]
    names = [f"{arm}{station}" for arm in "NEW" for station in range(1, 10)]
    positions = erfa.gd2gc(_WGS84, *_VLA_SITE) + np.array(offsets)
    return Antennas("VLA", positions, np.full(len(names), _DEFAULT_DIAMETER), names)
