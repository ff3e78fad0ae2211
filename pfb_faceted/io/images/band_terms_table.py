"""The tables BAND_TERMS and BAND_PIXELS, which hold what a run's model images lack."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from astropy.io import fits

from pfb_faceted.core.band_terms import BandTerms, PixelTerms
from pfb_faceted.core.errors import InputError, check_format
from pfb_faceted.core.geometry import ARCSEC
from pfb_faceted.core.source_list import BEYOND, OUTSIDE, SourceList
from pfb_faceted.core.stokes import STOKES
from pfb_faceted.io.images.catalogue_writer import TableColumn, table_with
from pfb_faceted.io.images.fits_writer import table_of

# Format 1 has only Q, U and V, and neither BAND_PIXELS nor checksums.
FORMAT_VERSION = 2
_NAME = "BAND_TERMS"
_PIXELS = "BAND_PIXELS"
_KEYWORDS = {each: f"SUM_{each.upper()}" for each in (*STOKES, "list")}


@dataclass(frozen=True)
class StoredTerms:
    """The tables' rows.

    Attributes:
        checksums: of each parameter's model as the run wrote it, and of its "list".
    """

    components: BandTerms | None = None
    pixels: Sequence[PixelTerms] = ()
    checksums: Mapping[str, int] = field(default_factory=dict)


def append_band_terms(
    path: Path, terms: BandTerms, pixels: Sequence[PixelTerms], checksums: Mapping[str, int]
) -> None:
    """Add the tables to a FITS file. The arguments are those of `StoredTerms`."""
    sources = terms.sources
    columns = [
        TableColumn("STOKES", "", np.array(list(STOKES))[terms.stokes]),
        TableColumn("BAND", "", terms.bands),
        TableColumn("OUTSIDE", "", sources.is_outside),
        TableColumn("APPARENT", "", sources.is_apparent),
        TableColumn("RA", "deg", np.degrees(sources.ra)),
        TableColumn("DEC", "deg", np.degrees(sources.dec)),
        TableColumn("MAJOR", "arcsec", sources.major / ARCSEC),
        TableColumn("MINOR", "arcsec", sources.minor / ARCSEC),
        TableColumn("ANGLE", "deg", np.degrees(sources.orientation)),
        TableColumn("FREQ", "Hz", sources.reference_frequency),
        TableColumn("LIMITS", "Hz", terms.limits),
        TableColumn("TERMS", "Jy", np.column_stack([sources.flux, sources.spectral_terms])),
    ]
    table = table_with(columns, _NAME, FORMAT_VERSION)
    for name, checksum in checksums.items():
        table.header[_KEYWORDS[name]] = checksum, "Tells whether the run's file has been changed"
    with fits.open(path, "append") as units:
        units.append(table)
        units.append(_pixel_table(pixels))


def _pixel_table(rows: Sequence[PixelTerms]) -> fits.BinTableHDU:
    forms = [
        *(("STOKES", "1A", None), ("BAND", "J", None), ("POWER", "J", None)),
        *(("FREQ", "D", "Hz"), ("LIMITS", "2D", "Hz")),
        *(("PIXELS", "QK()", None), ("TERMS", "QE()", "Jy/pixel")),
    ]
    columns = [
        fits.Column(*form, array=[row[at] for row in rows] or None) for at, form in enumerate(forms)
    ]
    table = table_of(columns, _PIXELS)
    table.header["FORMATV"] = FORMAT_VERSION, "The version of this table's format"
    return table


def read_band_terms(path: str) -> StoredTerms:
    """Return a file's tables, which are empty if it has none."""
    try:
        with fits.open(path, memmap=False) as units:
            if _NAME not in units:
                return StoredTerms()
            header = units[_NAME].header
            check_format(path, header["FORMATV"], FORMAT_VERSION)
            checksums = {name: header[key] for name, key in _KEYWORDS.items() if key in header}
            pixels = [
                PixelTerms(stokes, band, power, frequency, tuple(limits), *map(np.array, arrays))
                for stokes, band, power, frequency, limits, *arrays in (
                    units[_PIXELS].data if header["FORMATV"] > 1 else ()
                )
            ]
            return StoredTerms(_terms_of(units[_NAME].data), pixels, checksums)
    except (OSError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged; make the run again, or remove it.") from error


def _terms_of(table: fits.FITS_rec) -> BandTerms:
    sources = SourceList.of_polynomials(
        np.array(table["TERMS"], float),
        name=np.select(
            [table["APPARENT" if "APPARENT" in table.names else "OUTSIDE"], table["OUTSIDE"]],
            [f"{OUTSIDE}1", f"{BEYOND}1"],
            "c1",
        ),
        ra=np.radians(table["RA"]),
        dec=np.radians(table["DEC"]),
        reference_frequency=np.array(table["FREQ"], float),
        major=table["MAJOR"] * ARCSEC,
        minor=table["MINOR"] * ARCSEC,
        orientation=np.radians(table["ANGLE"]),
    )
    stokes = np.array([STOKES.index(each) for each in table["STOKES"]], np.intp)
    bands = np.array(table["BAND"], np.intp)
    return BandTerms(sources, stokes, bands, np.array(table["LIMITS"], float))
