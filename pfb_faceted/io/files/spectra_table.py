"""A text table of spectra, as spreadsheets and scripts save it."""

import re

import numpy as np

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.io.files.text import read_text

_WANTED = "--spectra a table with a row for each frequency and a column for each spectrum"
_UNITS = {"ghz": 1e9, "mhz": 1e6, "khz": 1e3}


def read_spectra(
    path: str, frequency: Float64Array, *, has_frequencies: bool
) -> tuple[list[str], Float64Array]:
    """Return the columns' names and their (band, spectrum) values.

    A first column headed `freq…` gives the rows' frequencies, in Hz or the unit that it names.
    Without one, the rows are the bands.

    Args:
        frequency: (band,) centres in Hz, to which the rows are interpolated.
        has_frequencies: whether the cube gave those frequencies, or its bands are only numbered.
    """
    heading: list[str] = []
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path, _WANTED).splitlines(), 1):
        line = line.replace("\N{MINUS SIGN}", "-")
        line = line.replace(",", ".") if ";" in line else line
        marks = r"[;,\t]" if re.search(r"[;,\t]", line) else r"\s+(?![(\[])"
        words = [word.strip(' "') for word in re.split(marks, line.strip("# ")) if word.strip()]
        try:
            if words and line.strip()[0] != "#":
                rows.append(list(map(float, words)))
            if words and not rows:
                heading = words
        except ValueError:
            if rows:
                raise InputError(
                    f"Line {number} of {path} is not numbers; give {_WANTED}."
                ) from None
            heading = words
    if len({len(row) for row in rows}) != 1 or not np.isfinite(rows).all():
        raise InputError(f"{path} has no whole rows of finite numbers; give {_WANTED}.")
    table = np.array(rows)
    names = heading if len(heading) == table.shape[1] else [*map(str, range(table.shape[1]))]
    if names[0].lower().startswith("freq") and len(names) > 1:
        unit = next((size for name, size in _UNITS.items() if name in names[0].lower()), 1.0)
        given, *columns = table[np.argsort(table[:, 0])].T
        lowest = given[0]
        highest = given[-1]
        inside = (unit * lowest <= frequency * 1.001) & (frequency <= 1.001 * unit * highest)
        if not has_frequencies or not inside.all():
            raise InputError(
                f"The frequencies of {path}, {unit * lowest:.6g} to {unit * highest:.6g} Hz, do"
                " not span the cube's; extend them, or name their unit as in freq_MHz."
            )
        spectra = [np.interp(frequency, unit * given, column) for column in columns]
        return names[1:], np.transpose(spectra)
    if len(table) != len(frequency):
        raise InputError(
            f"{path} has {len(table)} rows and the cube {len(frequency)} bands; give a row for"
            " each, or a first column headed freq."
        )
    return names, table
