"""The lines of a source list, as makesourcedb's format line divides them into columns."""

import math
import re
from functools import cache
from typing import NamedTuple

from pfb_faceted.io.files.text import LineError

# In order, those of WSClean's lists.
WSCLEAN_COLUMNS = (
    *("Name", "Type", "Ra", "Dec", "I", "SpectralIndex", "LogarithmicSI", "ReferenceFrequency"),
    *("MajorAxis", "MinorAxis", "Orientation"),
)
# Hours, degrees, minutes and seconds may each have a column, such as Rah.
PARTS = "hdms"
_COLUMNS = (
    *WSCLEAN_COLUMNS,
    *("OrientationIsAbsolute", "Q", "U", "V", "Patch", "Category", "RefType"),
    *("RotationMeasure", "PolarizedFraction", "PolarizationAngle", "ReferenceWavelength"),
    *(f"{stokes}Shapelet" for stokes in "IQUV"),
    *(axis + part for axis in ("Ra", "Dec") for part in PARTS),
)
_SPELLINGS = {name.lower(): name for name in _COLUMNS} | {
    "spectralterms": "SpectralIndex",
    "dummy": "",
    "": "",
}

# A line that is a comment to other readers counts only if it names a declination.
_FORMAT_LINE = re.compile(
    r"""["']?format\s*=\s*(?:\((?P<enclosed>.*)\)|(?P<after>.*))
      | \#\s*format\s*=\s*\(?(?P<comment>.*\bdec\b.*?)\)?
      | \#?\s*\((?P<before>.*)\)\s*=\s*format""",
    re.IGNORECASE | re.VERBOSE,
)
_ENCLOSED = r"""\[[^][]*\]|'[^']*'|"[^"]*\""""
# A name, any value, and the character that follows the column in every line.
_COLUMN = re.compile(
    rf"""(?!$)["']?(?P<name>\w[\w:]*|)
      (?:\s*=\s*(?P<fixed>fixed(?=["']))?(?P<value>{_ENCLOSED}|[^,\s"']*))?
      ["']?\s*(?P<separator>[^\w\s"']?)\s*""",
    re.IGNORECASE | re.VERBOSE,
)

Cells = dict[str, str]


class _Column(NamedTuple):
    """The name is empty if it is skipped. A fixed one has its default, and no field in a line."""

    name: str
    default: str
    is_fixed: bool
    separator: str


def is_format_line(line: str) -> bool:
    return bool(_FORMAT_LINE.fullmatch(line))


class ListFormat:
    """The columns of the lines so far. A format line holds until the next, so lists may be joined.

    Attributes:
        names: the columns' names, in order; none until there has been a format line.
    """

    def __init__(self) -> None:
        self._columns: list[_Column] = []
        self.names: tuple[str, ...] = ()

    def default_of(self, name: str) -> str:
        """Return the text that a column's empty fields take."""
        return next((each.default for each in self._columns if each.name == name), "")

    def cells(self, line: str) -> Cells:
        """Return the next line's text by column, with the defaults; nothing unless it has data."""
        found = _FORMAT_LINE.fullmatch(line)
        if found and not (found["comment"] and self.names):
            self._columns = _columns(next(filter(None, found.groups()), ""))
            self.names = tuple(column.name for column in self._columns)
        if found or line.startswith("#") or not line.strip(", \t"):
            return {}
        if not self.names:
            raise LineError(
                "no format line comes before it; start the list with one, as in 'Format = Name,"
                " Type, Ra, Dec, I'"
            )
        cells = {}
        for name, default, is_fixed, separator in self._columns:
            text = ""
            if not is_fixed and (field := _field_before(separator).match(line)):
                text, line = _unquoted(field[1]), line[field.end() :]
            cells[name] = text or default
        if line.strip(", \t"):
            raise LineError(
                f"it has more fields than the format line names, from {line[:40]!r} on; remove"
                " them, or put the spectral terms in [brackets]"
            )
        return cells


@cache
def _field_before(separator: str) -> re.Pattern[str]:
    """A field ends at a separator that is outside brackets and quotes. An empty one is a blank."""
    mark = re.escape(separator) or r"\s"
    return re.compile(rf"((?:{_ENCLOSED}|[^{mark}])*){mark}?\s*")


def _unquoted(text: str) -> str:
    return text.strip().strip("'\"").strip()


def _columns(text: str) -> list[_Column]:
    columns: list[_Column] = []
    for found in _COLUMN.finditer(text.strip().rstrip(", \t")):
        name = _SPELLINGS.get(found["name"].lower())
        if name is None:
            raise LineError(
                f"the column {found['name'][:40]!r} is unknown; spell it as makesourcedb does, or"
                " call it dummy to skip it"
            )
        if name and name in (column.name for column in columns):
            raise LineError(f"the column {name} is named twice; remove one")
        value = _unquoted(found["value"] or "")
        columns.append(_Column(name, value, bool(found["fixed"]), found["separator"]))
    names = {column.name for column in columns}
    for name in ("Ra", "Dec", "I"):
        parts = names & {name + part for part in PARTS}
        if name not in names and not parts:
            raise LineError(f"the format line has no column {name}; add it")
        if parts and (name in names or parts >= {f"{name}h", f"{name}d"}):
            raise LineError(f"the format line gives {name} in two ways; remove one")
    # The last field of a line ends as the others do, whatever follows its name.
    in_lines = [number for number, column in enumerate(columns) if not column.is_fixed]
    if len(in_lines) > 1:
        last = in_lines[-1]
        columns[last] = columns[last]._replace(separator=columns[in_lines[0]].separator)
    return columns


def wrong(column: str, text: str, wanted: str) -> LineError:
    """Return the fault of a cell's text."""
    shown = repr(text[:40]) if text else "missing"
    return LineError(f"{column} is {shown}; give {wanted}")


def number_in(column: str, text: str, wanted: str, least: float = -math.inf) -> float:
    """Return the finite number in a cell's text."""
    try:
        value = float(text)
    except ValueError:
        raise wrong(column, text, wanted) from None
    if not math.isfinite(value) or value < least:
        raise wrong(column, text, wanted)
    return value
