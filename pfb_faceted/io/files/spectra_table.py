"""A text table of spectra, as spreadsheets and scripts save it."""

import logging
import re

import numpy as np

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.core.units import size_of
from pfb_faceted.io.files.text_tables import TextTable, number, read_table

log = logging.getLogger(__name__)

_WANTED = "--spectra a table with a row for each frequency and a column for each spectrum"
_HERTZ = {name.lower(): name for name in ("Hz", "kHz", "MHz", "GHz")}
_FREQUENCY = r".*\bfr[eé]q.*|f|nu\b.*|\N{GREEK SMALL LETTER NU}.*"
_INDEX = (
    r"(chan(nel)?|band|plane|row|spw)( ?(no|nr|number|index|id))?|index|idx|id|no|nr|n|i|unnamed.*"
)


def read_spectra(
    path: str, frequency: Float64Array, *, has_frequencies: bool
) -> tuple[list[str], Float64Array]:
    """Return the columns' names and their (band, spectrum) values, and log what each is taken as.

    A column of frequencies may stand anywhere. Without one the rows are the bands, in the order of
    any column that numbers them. Columns of text are left out.

    Args:
        frequency: (band,) centres in Hz, to which the rows are interpolated.
        has_frequencies: whether the cube gave those frequencies, or its bands are only numbered.
    """
    table = read_table(path, _WANTED)
    columns = _numeric_columns(table, path)
    indices = [column for column in columns if _is_index(table, column, columns[column])]
    others = {column: values for column, values in columns.items() if column not in indices}
    axis = _frequency_column(table, others, frequency if has_frequencies else None)
    spectra = [column for column in others if column != axis]
    if not spectra:
        raise InputError(f"{path} has no whole rows of finite numbers; give {_WANTED}.")
    values = np.transpose([columns[column] for column in spectra])
    roles = dict.fromkeys(indices, "an index") | dict.fromkeys(spectra, "a spectrum")
    if axis is not None:
        given, unit = _in_hertz(table, axis, columns[axis], frequency)
        if not (has_frequencies and _spans(given, frequency)):
            raise InputError(
                f"The frequencies of {path}, {given.min():.6g} to {given.max():.6g} Hz, do"
                " not span the cube's; extend them, or name their unit as in freq_MHz."
            )
        roles[axis] = f"the frequency in {unit}"
        order = np.argsort(given)
        values = np.transpose([np.interp(frequency, given[order], v) for v in values[order].T])
    elif len(values) != len(frequency):
        raise InputError(
            f"{path} has {len(values)} rows and the cube {len(frequency)} bands; give a row for"
            " each, or a column headed freq."
        )
    elif indices:
        values = values[np.argsort(columns[indices[-1]])]
    taken = (f"{table.label(n)} as {roles.get(n, 'text')}" for n in range(len(table.headings)))
    log.info("Took %s of %s.", ", ".join(taken), path)
    for column in spectra:
        if not table.headings[column] and _counts(columns[column]):
            log.warning(
                "Column %d of %s counts the rows, but is taken as a spectrum; head it index if"
                " that is wrong.",
                column + 1,
                path,
            )
    return [table.headings[column] or str(column) for column in spectra], values


def _numeric_columns(table: TextTable, path: str) -> dict[int, Float64Array]:
    columns = {}
    for column in range(len(table.headings)):
        values = [number(_without_unit(row[column])) for row in table.rows]
        if all(value is None for value in values):
            continue
        for row, value in zip(table.rows, values, strict=True):
            if value is None:
                raise InputError(
                    f"Line {row.line} of {path} has {row[column]!r} in {table.label(column)};"
                    " give a finite number."
                )
        columns[column] = np.array(values, float)
    return columns


def _without_unit(cell: str) -> str:
    return re.sub(r"\s*[kmg]?hz$", "", cell.lower())


def _counts(values: Float64Array) -> bool:
    ordered = np.sort(values)
    return len(values) > 2 and ordered[0] in (0, 1) and bool(np.all(np.diff(ordered) == 1))


def _is_index(table: TextTable, column: int, values: Float64Array) -> bool:
    key = table.key(column)
    if any(table.headings) and not key:
        return _counts(values)
    return bool(re.fullmatch(_INDEX, key)) and bool(np.all(values == values.round()))


def _cell_units(table: TextTable, column: int) -> list[str] | None:
    """Return each row's unit of frequency, from its own cell or from a column of units."""
    for each in (column, *range(len(table.headings))):
        found = [re.fullmatch(r"[-+\d.,e ]*([kmg]?hz)", row[each].lower()) for row in table.rows]
        if all(found):
            return [unit[1] for unit in found if unit]
    return None


def _frequency_column(
    table: TextTable, columns: dict[int, Float64Array], frequency: Float64Array | None
) -> int | None:
    """Return the column that its heading, its unit or else its values show to hold frequencies."""
    if len(columns) < 2:
        return None
    for column in columns:
        has_unit = table.units[column] in _HERTZ or table.rows[0][column].lower().endswith("hz")
        if has_unit or re.fullmatch(_FREQUENCY, table.key(column)):
            return column
    if frequency is None:
        return None
    for column, values in columns.items():
        given, _ = _in_hertz(table, column, values, frequency)
        steps = np.diff(given)
        if not (np.all(steps > 0) or np.all(steps < 0)) or values.min() <= 0:
            continue
        # With a row for each band, a rising spectrum near one must not pass for GHz.
        if len(given) == len(frequency) and values.max() < 1e3:
            if np.allclose(np.sort(given), frequency, rtol=1e-3):
                return column
        elif _spans(given, frequency) and np.ptp(given) < 10 * frequency.max():
            return column
    return None


def _in_hertz(
    table: TextTable, column: int, values: Float64Array, frequency: Float64Array
) -> tuple[Float64Array, str]:
    """Return a column in Hz, and its unit: the one named, or else that which suits the cube."""
    if units := _cell_units(table, column):
        return values * [size_of(unit, "Hz") for unit in units], "each row's unit"
    unit = table.units[column]
    if unit not in _HERTZ:
        unit = next((u for u in _HERTZ if _spans(size_of(u, "Hz") * values, frequency)), "hz")
    return values * size_of(unit, "Hz"), _HERTZ[unit]


def _spans(given: Float64Array, frequency: Float64Array) -> bool:
    return given.min() <= 1.001 * frequency.min() and frequency.max() <= 1.001 * given.max()
