"""Splitting a text table into its heading, its units and its cells, however it was saved."""

import csv
import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from statistics import multimode

from pfb_faceted.io.files.text import read_text

_UNITS = r"[kmg]?hz|[kcm]?m|met(?:re|er)s?|[mu]?jy(?:/\w+)?|k|deg"
_QUOTED_OR_WORD = r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?'


@dataclass(frozen=True)
class Row:
    """The cells of one line, and its number in the file."""

    line: int
    cells: list[str]

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class TextTable:
    """A table's rows, from the first that holds numbers.

    Attributes:
        headings: one for each column; all empty if the table has none.
        units: likewise, from a row of units or from the headings, in lower case.
    """

    headings: list[str]
    units: list[str]
    rows: list[Row]

    def key(self, column: int) -> str:
        """Return a heading's words in lower case, without its unit."""
        text = re.sub(r"[(\[].*", "", self.headings[column].lower())
        words = re.findall(r"[^\W_]+", text)
        if len(words) > 1 and re.fullmatch(_UNITS, words[-1]):
            words = words[: -2 if words[-2] == "in" else -1]
        return " ".join(words)

    def is_numeric(self, column: int) -> bool:
        """Tell whether most of a column's cells are numbers, so that any other is an error."""
        return 2 * sum(number(row[column]) is not None for row in self.rows) > len(self.rows)

    def label(self, column: int) -> str:
        """Return how a message names a column."""
        heading = self.headings[column]
        return f"column {column + 1}" + (f" ({heading})" if heading else "")


def number(cell: str) -> float | None:
    """Return a cell's finite value. A comma that is left in a cell is a decimal point."""
    if re.fullmatch(r"[-+]?\d{1,3}((,\d{3})+\.|(\.\d{3})+,)\d+", cell):
        # The mark that comes first separates thousands.
        cell = cell.replace(min(",.", key=cell.index), "")
    if cell.endswith(","):
        return None
    try:
        value = float(re.sub(r"(?<=\d)[dD](?=[-+]?\d)", "e", cell.replace(",", ".")))
    except ValueError:
        return None
    return value if math.isfinite(value) and "_" not in cell else None


def read_table(path: str, what: str) -> TextTable:
    """Return a file's table. Titles, comments and empty lines are left out.

    Args:
        what: as for `read_text`.
    """
    text = unicodedata.normalize("NFKC", read_text(path, what)).replace("\N{MINUS SIGN}", "-")
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if re.search(r"\w", line)]
    plain = [(n, re.sub(r'\s+#[^"]*$', "", line)) for n, line in lines if not _is_comment(line)]
    split = _splitter([line for _, line in plain])
    rows = [Row(n, split(line)) for n, line in plain]
    counts = [_count_numbers(row.cells) for row in rows]
    usual = max(multimode(filter(None, counts)), default=0)
    width = max(multimode(len(r.cells) for r, n in zip(rows, counts, strict=True) if n), default=0)
    # A title may hold a number too, but it has few cells. A heading has few numbers.
    is_data = [
        n > 0 and 2 * n >= usual and 2 * len(r.cells) > width
        for r, n in zip(rows, counts, strict=True)
    ]
    if not any(is_data):
        return TextTable([], [], [])
    rows = rows[is_data.index(True) :]
    width = max(len(row.cells) for row in rows)
    above = [line.lstrip().lstrip("#%!") for n, line in lines if n < rows[0].line]
    return TextTable(*_heading(above, split, len(rows[0].cells), width), rows)


def _is_comment(line: str) -> bool:
    """A spreadsheet's errors, such as #N/A and #DIV/0!, are cells."""
    return bool(re.match(r"\s*([%!]|#(?!N/A|[A-Z/0]+[!?]))", line))


def _count_numbers(cells: list[str]) -> int:
    return sum(number(cell) is not None for cell in cells)


def _at(mark: str) -> Callable[[str], list[str]]:
    def split(line: str) -> list[str]:
        cells = [
            each.strip()
            for each in next(csv.reader([line], delimiter=mark, skipinitialspace=True), [])
        ]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    return split


def _at_spaces(line: str) -> list[str]:
    return [word.strip('"') for word in re.findall(_QUOTED_OR_WORD, line)]


def _splitter(lines: list[str]) -> Callable[[str], list[str]]:
    """Return the split that reads the most of the table as numbers."""

    def merit(split: Callable[[str], list[str]]) -> float:
        rows = [split(line) for line in lines[-100:]]
        in_numbers = sum(len(cell) for row in rows for cell in row if number(cell) is not None)
        # "1,5" alone is two numbers, but in "1,5 2,5" the commas are decimal points.
        total = in_numbers + 1.5 * sum(_count_numbers(row) == len(row) > 1 for row in rows)
        # A name such as "Pad 1" holds a number too, so spaces must do clearly better than a mark.
        return total * (0.75 if split is _at_spaces else 1)

    marks = [mark for mark in "\t;|," if any(mark in line for line in lines)]
    return max([*map(_at, marks), _at_spaces], key=merit)


def _heading(
    above: list[str], split: Callable[[str], list[str]], least: int, width: int
) -> tuple[list[str], list[str]]:
    """Return the headings and the units, given the lines above rows of `least` to `width` cells."""
    headings: list[str] = []
    units: list[str] = []
    for line in above[::-1]:
        ways = (split(line), re.split(r"\s{2,}|\t", line.strip()), _at_spaces(line))
        is_units = not units and _are_units(max(ways[::2], key=len))
        fitting = [cells for cells in ways if least <= len(cells) <= width]
        if is_units:
            units = fitting[0] if fitting else max(ways[::2], key=len)
            continue
        # A heading may leave out that of an index, or name columns that the rows leave empty.
        fitting += [
            cells for cells in ways if len(cells) > max(least - 2, 1) and split is not _at_spaces
        ]
        fitting += [
            ["", *cells] for cells in ways[2:] if len(cells) == width - 1 > 0 and line[0].isspace()
        ]
        if fitting:
            headings = fitting[0]
            break
    if units and not headings:
        headings = units
    headings = (headings + [""] * width)[:width]
    units = (units + [""] * width)[:width]
    return headings, [
        _unit_of(own) or _unit_of(each) for own, each in zip(units, headings, strict=True)
    ]


def _are_units(cells: list[str]) -> bool:
    words = [cell.lower().strip("()[]- ") for cell in cells]
    is_unit = [bool(re.fullmatch(_UNITS, word)) for word in words]
    is_blank = [word in ("", "unit", "units", "none", "1") for word in words]
    return any(is_unit) and all(map(max, is_unit, is_blank))


def _unit_of(text: str) -> str:
    found = re.search(rf"(?:^|[\W_])({_UNITS})\W*$|([kmg]hz)\W*$", text.lower())
    return (found[1] or found[2]) if found else ""
