"""The table BAND_TERMS of a run's components."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from pfb_faceted.core.band_terms import BandTerms
from pfb_faceted.core.errors import InputError, check_format
from pfb_faceted.core.geometry import ARCSEC
from pfb_faceted.core.source_list import OUTSIDE, SourceList
from pfb_faceted.core.stokes import STOKES
from pfb_faceted.io.images.catalogue_writer import TableColumn, table_with

FORMAT_VERSION = 1
_NAME = "BAND_TERMS"


def append_band_terms(path: Path, terms: BandTerms) -> None:
    """Add the table to a FITS file."""
    sources = terms.sources
    columns = [
        TableColumn("STOKES", "", np.array(list(STOKES))[terms.stokes]),
        TableColumn("BAND", "", terms.bands),
        TableColumn("OUTSIDE", "", sources.is_outside),
        TableColumn("RA", "deg", np.degrees(sources.ra)),
        TableColumn("DEC", "deg", np.degrees(sources.dec)),
        TableColumn("MAJOR", "arcsec", sources.major / ARCSEC),
        TableColumn("MINOR", "arcsec", sources.minor / ARCSEC),
        TableColumn("ANGLE", "deg", np.degrees(sources.orientation)),
        TableColumn("FREQ", "Hz", sources.reference_frequency),
        TableColumn("LIMITS", "Hz", terms.limits),
        TableColumn("TERMS", "Jy", np.column_stack([sources.flux, sources.spectral_terms])),
    ]
    with fits.open(path, "append") as units:
        units.append(table_with(columns, _NAME, FORMAT_VERSION))


def read_band_terms(path: str) -> BandTerms | None:
    """Return a file's table, or None if there is no such file or it has none."""
    if not Path(path).is_file():
        return None
    try:
        with fits.open(path, memmap=False) as units:
            if _NAME not in units:
                return None
            check_format(path, units[_NAME].header["FORMATV"], FORMAT_VERSION)
            return _terms_of(units[_NAME].data)
    except (OSError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged; make the run again, or remove it.") from error


def _terms_of(table: fits.FITS_rec) -> BandTerms:
    sources = SourceList.of_polynomials(
        np.array(table["TERMS"], float),
        name=np.where(table["OUTSIDE"], f"{OUTSIDE}1", "c1"),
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
