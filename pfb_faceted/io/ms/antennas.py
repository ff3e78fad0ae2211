"""Array layouts: idealised ones, and tables of positions."""

import logging
import re
from dataclasses import dataclass

import erfa
import numpy as np

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.core.units import size_of
from pfb_faceted.io.files.text_tables import TextTable, number, read_table

log = logging.getLogger(__name__)

_WGS84 = 1
_VLA_SITE = np.radians(-107.618), np.radians(34.079), 2124.0
_VLA_ARM_METRES = {"vla-a": 21000.0, "vla-b": 6400.0, "vla-c": 1950.0, "vla-d": 600.0}
_DEFAULT_DIAMETER = 25.0
_METRES = {name: size_of(name, "m") for name in ("m", "km", "cm", "mm")}
_DIAMETER = "the diameter"
_NAME = "the name"
# The headings of each column, the likeliest first.
_HEADINGS = {
    **{axis: (rf"(\w+ )?(itrf|ecef|pos)?{axis.lower()}( \w+)?",) for axis in "XYZ"},
    _DIAMETER: (r".*diam.*", r"dish( size)?|size|d"),
    _NAME: (r".*name", r"station|pad", r"ant\w*( id)?|id"),
}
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
    """Return a built-in layout, or a table of positions with or without diameters and names.

    The columns are known by their headings, or else by their values. The log says which is which.
    """
    if source.lower() in _VLA_ARM_METRES:
        return _idealised_vla(_VLA_ARM_METRES[source.lower()])
    table = read_table(source, _WANTED)
    if len(table.rows) < 2:
        raise InputError(f"{source} lists fewer than two antennas; give {_WANTED}.")
    columns = _columns_of(table)
    positions = []
    for row in table.rows:
        positions.append([number(row[columns[axis]]) for axis in "XYZ"])
        if None in positions[-1]:
            raise InputError(
                f"Line {row.line} of {source} lacks a number for X, Y or Z; correct it."
            )
    metres = _on_the_earth(np.array(positions, float))
    if metres is None:
        raise InputError(f"The positions in {source} are not on the Earth; give {_WANTED}.")
    log.info(
        "Took %s of %s.",
        ", ".join(f"{table.label(column)} as {role}" for role, column in columns.items()),
        source,
    )
    diameters = np.full(len(metres), _DEFAULT_DIAMETER)
    names = [f"A{index:02}" for index in range(len(metres))]
    for index, row in enumerate(table.rows):
        if _DIAMETER in columns and (cell := row[columns[_DIAMETER]]):
            if (diameter := number(cell)) is None:
                raise InputError(
                    f"Line {row.line} of {source} has {cell!r} as a diameter; correct it."
                )
            diameters[index] = diameter * _METRES.get(table.units[columns[_DIAMETER]], 1)
        if _NAME in columns:
            names[index] = row[columns[_NAME]] or names[index]
    return Antennas("simulated", metres, diameters, names)


def _on_the_earth(positions: Float64Array) -> Float64Array | None:
    """Return (antenna, 3) positions in metres, if some unit puts them all on the Earth."""
    for size in _METRES.values():
        if np.all(np.abs(size * np.linalg.norm(positions, axis=1) - 6.37e6) < 5e4):
            return size * positions
    return None


def _columns_of(table: TextTable) -> dict[str, int]:
    """Return the columns of X, Y and Z, and of the diameter and the name if there are any."""
    every = range(len(table.headings))
    columns: dict[str, int] = {}
    for role, patterns in _HEADINGS.items():
        found = (n for pattern in patterns for n in every if re.fullmatch(pattern, table.key(n)))
        if (column := next((n for n in found if n not in columns.values()), None)) is not None:
            columns[role] = column
    if set("XYZ") <= set(columns):
        return columns
    last = np.array([number(cell) or 0 for cell in table.rows[-1].cells] + [0, 0])
    start = next((n for n in every[:-2] if _on_the_earth(last[None, n : n + 3]) is not None), 0)
    # A small number before X leaves the length of three columns nearly as it is.
    while start + 3 < len(every) and abs(last[start]) < 1e-3 * abs(last[start + 3]):
        start += 1
    columns |= dict(zip("XYZ", range(start, start + 3), strict=True))
    rest = [n for n in (*every[start + 3 :], *every[:start]) if n not in columns.values()]
    if _DIAMETER not in columns and start + 3 in rest and table.is_numeric(start + 3):
        columns[_DIAMETER] = start + 3
    texts = [n for n in rest if not table.is_numeric(n)]
    if _NAME not in columns and texts:
        # A column of mounts or of units repeats itself.
        columns[_NAME] = max(texts, key=lambda n: len({row[n] for row in table.rows}))
    return columns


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
