"""Writing components as a source list in WSClean's format, and as a FITS table."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import erfa
import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from pfb_faceted import __version__
from pfb_faceted.core.geometry import ARCSEC, Float64Array, PhaseCentre
from pfb_faceted.core.source_list import SourceList
from pfb_faceted.io.images.fits_header import CELESTIAL_FRAMES
from pfb_faceted.io.images.fits_writer import table_of

SOURCE_TABLE = "-sources.fits"
# That of the table. The list's format is WSClean's.
FORMAT_VERSION = 1
# Of a second, which is enough for VLBI, and the most that ERFA gives.
_DECIMALS = 9


class TableColumn(NamedTuple):
    """A column's name, its unit, and its (component,) or (component, band) values."""

    name: str
    unit: str
    values: NDArray[Any]


def position_text(ra: float, dec: float, decimals: int) -> tuple[str, str]:
    """Return a position in radians as 19:39:25.03 and -63.42.45.60."""
    _, hours = erfa.a2tf(decimals, ra)
    sign, degrees = erfa.a2af(decimals, dec)
    return (
        "{:02}:{:02}:{:02}.{:0{}}".format(*hours.item(), decimals),
        "-" * (sign == b"-") + "{:02}.{:02}.{:02}.{:0{}}".format(*degrees.item(), decimals),
    )


def write_source_list(path: Path, sources: SourceList, reference: float) -> None:
    """Write every field on every line, as codex-africanus needs. `reference` is in Hz.

    WSClean and codex-africanus refuse a column OrientationIsAbsolute. After a #, it is a column
    to DP3, a part of the last default to WSClean, and a comment to codex-africanus.
    """
    lines = [
        "Format = Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI,"
        f" ReferenceFrequency='{reference!r}', MajorAxis, MinorAxis,"
        " Orientation='0'#OrientationIsAbsolute='true'"
    ]
    widths = np.column_stack([sources.major, sources.minor]) / ARCSEC
    shapes = np.column_stack([widths, np.degrees(sources.orientation)])
    for number, is_gaussian in enumerate(sources.is_gaussian):
        terms = ",".join(f"{term:.12g}" for term in sources.spectral_terms[number])
        fields = [
            sources.name[number],
            "GAUSSIAN" if is_gaussian else "POINT",
            *position_text(sources.ra[number], sources.dec[number], _DECIMALS),
            f"{sources.flux[number]:.12g}",
            f"[{terms}]",
            "true" if sources.is_logarithmic[number] else "false",
            repr(float(sources.reference_frequency[number])),
            *(f"{value:.8g}" if is_gaussian else "" for value in shapes[number]),
        ]
        lines.append(",".join(fields))
    path.write_text("\n".join(lines) + "\n")


def write_source_table(
    path: Path,
    columns: Sequence[TableColumn],
    centre: PhaseCentre,
    reference: float,
    frequencies: Float64Array,
) -> None:
    """Write the tables SOURCES and FREQUENCIES, given the reference and (band,) ones in Hz."""
    table = table_with(columns, "SOURCES", FORMAT_VERSION)
    table.header["REFFREQ"] = reference, "[Hz] The frequency of FLUX"
    system, equinox = CELESTIAL_FRAMES.get(centre.frame, (None, None))
    optional = {"RADESYS": system, "EQUINOX": equinox, "ORIGIN": f"pfb-faceted {__version__}"}
    table.header.update({key: value for key, value in optional.items() if value})
    by_band = [fits.Column("FREQ", "1D", "Hz", array=frequencies)]
    bands = table_of(by_band, "FREQUENCIES")
    fits.HDUList([fits.PrimaryHDU(), table, bands]).writeto(path, overwrite=True)


def table_with(columns: Sequence[TableColumn], name: str, version: int) -> fits.BinTableHDU:
    """Return a table whose header has the version of its format."""
    table = table_of(list(map(_column, columns)), name)
    table.header["FORMATV"] = version, "The version of this table's format"
    return table


def _column(column: TableColumn) -> fits.Column:
    values = column.values
    reals = f"{np.prod(values.shape[1:], dtype=int)}D"
    form = {"U": "16A", "b": "L", "i": "J"}.get(values.dtype.kind, reals)
    return fits.Column(column.name, form, column.unit or None, array=values)
