"""Declaring a setting once, for the Python API, the command line and configuration files."""

import os
import re
from collections.abc import Callable
from dataclasses import MISSING, dataclass, field, fields
from itertools import pairwise
from typing import Any

from pfb_faceted.core.errors import OptionError
from pfb_faceted.core.units import degrees_of, quantity

GIGABYTES = "GB"
_QUANTITY = "Union[float, str]"
QUARTER_TURN_ARCSEC = 90 * 3600
_MOST_LISTED = 1_000_000


@dataclass(frozen=True)
class Kind:
    """A type of option: how its value is parsed, checked and described.

    Attributes:
        metavar: stands for the value in the help.
        expected: completes "give ..." in a message.
        read: turns text or a Python value into the setting, or raises ValueError or TypeError.
        dtype: its type in a Stimela cab.
        words: how many it takes on the command line; none for a switch.
        repeatable: whether its flag may be given more than once.
    """

    metavar: str
    expected: str
    read: Callable[[Any], Any]
    dtype: str
    words: int = 1
    repeatable: bool = False


def option(kind: Kind, default: Any, text: str, *, expert: bool = False) -> Any:
    """Return a dataclass field that carries its own help. MISSING makes it required."""
    return field(default=default, metadata={"kind": kind, "help": text, "expert": expert})


def flag_of(name: str) -> str:
    """Return a field's command-line flag, such as `--cell-size` for `cell_size`."""
    return "--" + name.replace("_", "-")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Reads and checks every field on construction; None stands for a field's default."""

    def __post_init__(self) -> None:
        for each in fields(self):
            kind = each.metadata["kind"]
            value = getattr(self, each.name)
            try:
                if value is not None:
                    value = kind.read(value)
            except (ValueError, TypeError, OverflowError):
                shown = " ".join(map(str, value)) if isinstance(value, tuple | list) else str(value)
                raise OptionError(
                    f"{flag_of(each.name)} cannot be {shown!r}; give {kind.expected}."
                ) from None
            if value in (None, ()) and each.default is MISSING:
                raise OptionError(f"{flag_of(each.name)} is missing; give {kind.expected}.")
            object.__setattr__(self, each.name, each.default if value is None else value)


def number(
    metavar: str, expected: str, allows: Callable[[float], bool] = lambda _: True, unit: str = ""
) -> Kind:
    """A finite number in any `unit`, to which text that names another is converted."""

    def read(value: Any) -> float:
        result = quantity(value, unit)
        if not allows(result):
            raise ValueError
        return result

    return Kind(metavar, expected, read, _QUANTITY if unit else "float")


def integer(low: int, high: int) -> Kind:
    """A whole number within limits."""

    def read(value: Any) -> int:
        result = quantity(value)
        if result != int(result) or not low <= result <= high:
            raise ValueError
        return int(result)

    return Kind("N", f"a whole number from {low} to {high}", read, "int")


def choice(*names: str) -> Kind:
    """One of some words, in either case."""

    def read(value: Any) -> str:
        return names[[name.lower() for name in names].index(str(value).strip().lower())]

    return Kind("|".join(names), f"one of {', '.join(names)}", read, "str")


def pair(kind: Kind, metavar: str, *, ordered: bool = False) -> Kind:
    """Two values of a kind."""

    def read(value: Any) -> tuple[Any, Any]:
        first, second = map(kind.read, _words(value) if isinstance(value, str) else value)
        if ordered and first > second:
            raise ValueError
        return first, second

    order = ", the lower first" if ordered else ""
    return Kind(
        metavar, f"two values{order}, each {kind.expected}", read, f"List[{kind.dtype}]", words=2
    )


def several(kind: Kind) -> Kind:
    """One value of a kind, or a list of them."""

    def read(value: Any) -> tuple[Any, ...]:
        return tuple(map(kind.read, _as_list(value)))

    return Kind(kind.metavar, kind.expected, read, f"List[{kind.dtype}]", repeatable=True)


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _words(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _numbers(value: Any) -> tuple[int, ...]:
    """Return the integers of a list such as 1,4~7, whose ranges include both ends."""
    numbers: list[int] = []
    for item in _as_list(value):
        for word in _words(str(item)):
            ends = [int(end) for end in re.split("[~-]", word)]
            first = ends[0]
            last = ends[-1]
            if len(ends) > 2 or not 0 <= last - first < _MOST_LISTED - len(numbers):
                raise ValueError
            numbers += range(first, last + 1)
    return tuple(numbers)


def _text(value: Any) -> str:
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(text, str | int) or text == "" or "\0" in str(text):
        raise ValueError
    # No shell has expanded a ~ that was quoted, or that stands in a configuration file.
    return str(text) if os.path.lexists(str(text)) else os.path.expanduser(str(text))


def _switch(value: Any) -> bool:
    word = str(value).strip().lower()
    if word in ("true", "yes", "on", "1"):
        return True
    if word in ("false", "no", "off", "0"):
        return False
    raise ValueError


def _direction(value: Any) -> tuple[float, float]:
    """Return the right ascension and the declination in degrees."""
    ra, dec = _words(value) if isinstance(value, str) else value
    # Here a right ascension with full stops is in hours too.
    ra = degrees_of(re.sub(r"\.(\d+)\.", r":\1:", str(ra), count=1), has_hours=True)
    dec = degrees_of(dec)
    if not (abs(ra) <= 360 and abs(dec) <= 90):
        raise ValueError
    return ra % 360, dec


def _beam(value: Any) -> tuple[float, float, float]:
    """Return the major and minor FWHM in arcseconds, and the position angle in degrees."""
    *widths, angle = _words(value) if isinstance(value, str) else value
    major, minor = (quantity(width, "arcsec") for width in widths)
    degrees = quantity(angle, "deg")
    if not (0 < minor <= major < QUARTER_TURN_ARCSEC and abs(degrees) <= 360):
        raise ValueError
    return major, minor, degrees


def _edges(value: Any) -> tuple[float, ...]:
    """Return ascending band edges in Hz."""
    words: list[str] = []
    for item in _as_list(value):
        # A space parts two edges only before a digit, so that "1 GHz" stays whole.
        words += re.split(r"[,;]|\s+(?=\d)", str(item))
    edges = tuple(quantity(word, "Hz") for word in words if word.strip())
    if len(edges) == 1 or not all(0 <= low < high for low, high in pairwise(edges)):
        raise ValueError
    return edges


def _seconds(value: Any) -> float:
    """Return a positive time in seconds, given a number with any unit or one of Slurm's forms.

    Those are M:SS, H:MM:SS, D-H, D-H:MM and D-H:MM:SS. A bare number is in seconds.
    """
    found = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2}(?:\.\d*)?)", str(value).strip())
    if found and (found[1] or ":" in found[2]):
        parts = found[2].split(":")
        units = (3600, 60, 1) if found[1] or len(parts) == 3 else (60, 1)
        seconds = 86400.0 * int(found[1] or 0)
        seconds += sum(float(part) * unit for part, unit in zip(parts, units, strict=False))
    else:
        seconds = quantity(value, "s")
    if seconds <= 0:
        raise ValueError
    return seconds


def text(metavar: str, expected: str, dtype: str = "str") -> Kind:
    """A name or a path, in which only a leading ~ has a meaning."""
    return Kind(metavar, expected, _text, dtype)


def _column(value: Any) -> str:
    name = _text(value)
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]{0,63}", name):
        raise ValueError
    return name


def _pixel(value: Any) -> tuple[int, int]:
    x, y = map(integer(0, 65535).read, _words(value) if isinstance(value, str) else value)
    return x, y


PIXEL = Kind("X,Y", "a pixel's column and row, counted from zero, as in 120,88", _pixel, "str")
_QUANTITIES = f"List[{_QUANTITY}]"
COLUMN = Kind("NAME", "a column's name of letters, digits and underscores", _column, "str")
DURATION = Kind("TIME", "a positive time, as in 3600, 90m, 1:30:00 or 2-12", _seconds, _QUANTITY)
BEAM = Kind(
    "MAJOR MINOR PA", "two widths, the larger first, and an angle", _beam, _QUANTITIES, words=3
)
DIRECTION = Kind(
    "RA DEC",
    "degrees, or sexagesimal as in 12h30m49.4s +12d23m28s",
    _direction,
    _QUANTITIES,
    words=2,
)
DIRECTION_WORD = Kind("RA,DEC", f"RA,DEC in {DIRECTION.expected}", _direction, "str")
EDGES = Kind(
    "LIST", "two or more ascending frequencies, as in 1GHz,1.2GHz,2GHz", _edges, _QUANTITIES
)
SWITCH = Kind("", "true or false", _switch, "bool", words=0)
NUMBERS = Kind(
    "LIST", "numbers or ranges, as in 1,4~7", _numbers, "List[Union[int, str]]", repeatable=True
)
