"""FITS headers that CASA, CARTA, astropy and WSClean read alike."""

from dataclasses import astuple, dataclass, field
from datetime import datetime, timedelta

import numpy as np
from astropy.io import fits

from pfb_faceted import __version__
from pfb_faceted.core.geometry import LIGHT_SPEED, ImageGrid, PhaseCentre
from pfb_faceted.core.stokes import STOKES
from pfb_faceted.io.images.fits_axes import is_turned
from pfb_faceted.operators.restoration.restoring_beam import RestoringBeam

# B1950_VLA differs from B1950 in its epoch, not its equinox.
CELESTIAL_FRAMES = {
    "J2000": ("FK5", 2000.0),
    "ICRS": ("ICRS", None),
    "B1950": ("FK4", 1950.0),
    "B1950_VLA": ("FK4", 1950.0),
}
STOKES_CODES = {"I": 1, "Q": 2, "U": 3, "V": 4, "RR": -1, "LL": -2, "RL": -3, "LR": -4}
STOKES_CODES |= {"XX": -5, "YY": -6, "XY": -7, "YX": -8}
_STOKES_NAMES = dict(enumerate(STOKES, 1))
# The keyword for the sum of a band's natural weights.
BAND_WEIGHT = "BANDWGT"
_LONGEST_TEXT = 68
_HISTORY_WIDTH = 72


@dataclass(frozen=True)
class ImageCoordinates:
    """Where and when a run's images are, and of what.

    Attributes:
        start: in seconds since MJD 0.
        product: the Stokes parameter, or the parallel hands that stand in for I, joined by +.
        rest_frequency: that of the spectral line, in Hz.
        is_resampled: whether the bands hold spectra that were resampled onto them.
        history: the command line that makes the images.
        has_signed_ra: whether CRVAL1 is within ±180 degrees, as WSClean writes it.
    """

    grid: ImageGrid
    centre: PhaseCentre
    spectral_frame: str | None
    start: float
    target: str = ""
    telescope: str = ""
    product: str = "I"
    rest_frequency: float | None = None
    is_resampled: bool = False
    history: str = field(default="", compare=False)
    has_signed_ra: bool = field(default=False, compare=False)

    @classmethod
    def from_header(cls, header: fits.Header) -> "ImageCoordinates | None":
        """Return the coordinates of a file of ours or of WSClean, or None for any other grid."""
        grid = ImageGrid(header["NAXIS2"], header["NAXIS1"], np.radians(header.get("CDELT2", 0)))
        axes = [header.get(key, 0) for key in ("CRPIX1", "CRPIX2", "CDELT1")]
        centred = [grid.nx // 2 + 1, grid.ny // 2 + 1, -np.degrees(grid.cell)]
        if header.get("CTYPE1") != "RA---SIN" or not np.allclose(axes, centred, 1e-9, 0):
            return None
        if grid.cell <= 0 or is_turned(header) or is_slanted(header):
            return None
        is_old = header.get("EQUINOX", header.get("EPOCH")) in (1950, "B1950")
        given = header.get("RADESYS", header.get("RADECSYS", "FK4" if is_old else ""))
        system = {"ICRS": "ICRS", "FK4": "B1950"}.get(given, "J2000")
        ra, dec = np.radians([header["CRVAL1"] % 360, header["CRVAL2"]]).tolist()
        start = 86400 * header.get("MJD-OBS", 0)
        return cls(
            grid=grid,
            centre=PhaseCentre(ra, dec, system),
            spectral_frame=header.get("SPECSYS"),
            start=start,
            target=header.get("OBJECT", ""),
            telescope=header.get("TELESCOP", ""),
            product=header.get("POLPROD", _STOKES_NAMES.get(header.get("CRVAL4"), "I")),
            rest_frequency=rest_frequency_of(header),
            is_resampled=header.get("RESAMPLE") is True,
        )

    def header(self, unit: str, frequency: float, step: float, planes: int = 1) -> fits.Header:
        """Return the header of float32 (1, planes, y, x) data.

        Args:
            unit: the BUNIT, such as Jy/beam.
            frequency: that of the first plane, in Hz.
            step: from one plane to the next, in Hz.
        """
        grid = self.grid
        cell = np.degrees(grid.cell)
        ra = np.degrees(self.centre.ra) % 360
        if self.has_signed_ra and ra > 180:
            ra -= 360
        dec = np.degrees(self.centre.dec)
        lengths = grid.nx, grid.ny, planes, 1
        axes = [
            ("RA---SIN", "deg", grid.nx // 2 + 1, ra, -cell),
            ("DEC--SIN", "deg", grid.ny // 2 + 1, dec, cell),
            ("FREQ", "Hz", 1, frequency, step),
            ("STOKES", "", 1, STOKES_CODES.get(self.product, 1), 1),
        ]
        header = fits.Header({"SIMPLE": True, "BITPIX": -32, "NAXIS": len(axes)})
        header.update({f"NAXIS{number}": length for number, length in enumerate(lengths, 1)})
        header.update(EXTEND=True, BUNIT=unit, BTYPE="Intensity")
        for number, axis in enumerate(axes, 1):
            for key, value in zip(("CTYPE", "CUNIT", "CRPIX", "CRVAL", "CDELT"), axis, strict=True):
                header[f"{key}{number}"] = value if isinstance(value, str) else float(value)
        system, equinox = CELESTIAL_FRAMES.get(self.centre.frame, (None, None))
        optional = {
            "RADESYS": system,
            "EQUINOX": equinox,
            "LONPOLE": 180.0,
            "SPECSYS": self.spectral_frame,
            "RESTFRQ": self.rest_frequency,
            "RESAMPLE": self.is_resampled,
            **self._dates(),
            "OBJECT": _plain(self.target),
            "TELESCOP": _plain(self.telescope),
            "POLPROD": self.product if self.product not in tuple(STOKES) else None,
            "ORIGIN": f"pfb-faceted {__version__}",
        }
        header.update({key: value for key, value in optional.items() if value})
        add_history(header, self.history)
        return header

    def _dates(self) -> dict[str, str | float]:
        if not 0 < self.start < 2e10:
            return {}
        moment = datetime(1858, 11, 17) + timedelta(seconds=self.start)
        return {
            "DATE-OBS": moment.isoformat(timespec="milliseconds"),
            "MJD-OBS": self.start / 86400,
        }


def recentred(header: fits.Header) -> tuple[fits.Header, tuple[float, float]]:
    """Return a header whose reference pixel is the middle one, and that pixel's true l and m.

    Those are not zero after WSClean's -shift, or in a part that was cut from an image.
    """
    centred = header.copy()
    cosines = []
    for axis in (1, 2):
        centred[f"CRPIX{axis}"] = middle = header[f"NAXIS{axis}"] // 2 + 1
        pixels = round(middle - header.get(f"CRPIX{axis}", 0), 5)
        cosines.append(float(np.radians(pixels * header.get(f"CDELT{axis}", 0))))
    return centred, (cosines[0], cosines[1])


def rest_frequency_of(header: fits.Header) -> float | None:
    """Return a header's rest frequency in Hz, if it gives that or a rest wavelength."""
    for key in ("RESTFRQ", "RESTFREQ", "RESTWAV"):
        value = header.get(key)
        if isinstance(value, int | float) and value > 0:
            return LIGHT_SPEED / value if key == "RESTWAV" else float(value)
    return None


def is_slanted(header: fits.Header) -> bool:
    """Tell whether a SIN projection is not onto the plane that touches the reference point."""
    return any(header.get(key) for key in ("PV2_1", "PV2_2"))


def add_beam(header: fits.Header, beam: RestoringBeam | None) -> fits.Header:
    """Set BMAJ, BMIN and BPA in degrees, if there is a beam, and return the header."""
    if beam:
        header["BMAJ"], header["BMIN"], header["BPA"] = np.degrees(astuple(beam)).tolist()
    return header


def add_history(header: fits.Header, command: str) -> None:
    """Add a command line as HISTORY cards, which hold only printable ASCII."""
    text = "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in command)
    for start in range(0, len(text), _HISTORY_WIDTH):
        header.append(("HISTORY", text[start : start + _HISTORY_WIDTH]), end=True)


def add_weight(header: fits.Header, weight: float) -> None:
    """Note the sum of a band's natural weights, in the unit of the Measurement Sets' own."""
    header[BAND_WEIGHT] = weight, "Sum of the natural weights"


def add_wsclean_weights(
    header: fits.Header, natural: float, imaging: float, visibilities: float, *, is_uniform: bool
) -> None:
    """Set WSClean's sums of the weights, in the unit of `add_weight`, and its visibilities' count.

    WSClean's weight of a Stokes parameter is twice the sum of its two correlations' weights.
    Uniform weighting divides that factor out, and a single correlation has none.
    """
    factor = 2 if header["CRVAL4"] > 0 else 1
    header["WSCIMGWG"] = imaging if is_uniform else factor * imaging
    header["WSCNORMF"] = header["WSCIMGWG"]
    header["WSCVWSUM"] = factor * natural
    header["WSCNVIS"] = float(visibilities)


def _plain(text: str) -> str:
    """Return what one card can hold of a text: printable ASCII, with quotes counting twice."""
    plain = "".join(c if " " <= c <= "~" else "?" for c in text)[:_LONGEST_TEXT]
    while len(plain) + plain.count("'") > _LONGEST_TEXT:
        plain = plain[:-1]
    return plain
