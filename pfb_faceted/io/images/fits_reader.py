"""Reading the planes of one kind from a run of ours or of WSClean, or from one FITS file."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from pfb_faceted.core.doppler import FITS_FRAMES, are_dates
from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Bands, Float32Array, Float64Array
from pfb_faceted.core.stokes import STOKES
from pfb_faceted.core.units import size_of
from pfb_faceted.io.images.brightness_units import jansky_per_steradian, without_prefix
from pfb_faceted.io.images.fits_axes import (
    VELOCITIES,
    HeaderError,
    axis_order,
    degrees_per,
    in_standard_form,
    pixel_matrix,
)
from pfb_faceted.io.images.fits_header import (
    BAND_WEIGHT,
    STOKES_CODES,
    ImageCoordinates,
    rest_frequency_of,
)
from pfb_faceted.operators.restoration.restoring_beam import RestoringBeam

if TYPE_CHECKING:
    from astropy.wcs import WCS

log = logging.getLogger(__name__)

# The codes of the STOKES axis that cannot stand for I.
_POLARISED = {2: "Q", 3: "U", 4: "V", -3: "RL", -4: "LR", -7: "XY", -8: "YX"}


@dataclass(frozen=True)
class Plane:
    """One (y, x) plane of a file, which is read when asked for.

    Attributes:
        unit: the number of its HDU.
        index: its position in the HDU's array, with a whole slice for each axis on the sky.
        header: in standard form, and with the unit of what `read` returns.
        frequency: the centre of its band in Hz, where the file says.
        width: the width of its band in Hz, likewise.
        lowest: the frequency in Hz from which channels belong to it, likewise.
        weight: the sum of its band's weights, likewise.
        scale: takes the file's values to those of `read`.
        is_transposed: whether the file has the latitude's axis before the longitude's.
    """

    path: str
    unit: int
    index: tuple[int | slice, ...]
    header: fits.Header
    frequency: float | None
    width: float | None
    beam: RestoringBeam | None
    lowest: float | None = None
    weight: float | None = None
    scale: float = 1.0
    is_transposed: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.header["NAXIS2"], self.header["NAXIS1"]

    def read(self) -> Float32Array:
        """Return its (y, x) values in `brightness_unit`, with NaN in blank pixels."""
        # A section of any but the last two axes is read pixel by pixel.
        is_in_one_piece = all(isinstance(each, slice) for each in self.index[-2:])
        with _opened(self.path, memmap=False if is_in_one_piece else None) as units:
            image = units[self.unit]
            values = image.section[self.index[:-2]] if is_in_one_piece else image.data[self.index]
            values = np.array(values.T if self.is_transposed else values, np.float32, order="C")
        return values if self.scale == 1 else values * np.float32(self.scale)

    @property
    def brightness_unit(self) -> str:
        return str(self.header.get("BUNIT", "")).strip()

    def per(self, area: str) -> "Plane":
        """Return a plane in kelvin or per solid angle in Jy per "pixel", "beam" or "sr".

        Any other plane, and one whose file lacks what that takes, is returned as it is.
        """
        steradians = {"sr": 1.0}
        if self.beam:
            steradians["beam"] = np.pi / np.log(16) * self.beam.major * self.beam.minor
        if self.header.get("CDELT1") and self.header.get("CDELT2"):
            steradians["pixel"] = abs(np.linalg.det(np.radians(pixel_matrix(self.header))))
        size = jansky_per_steradian(self.brightness_unit, self.frequency)
        if size is None or area not in steradians:
            return self
        header = self.header.copy()
        header["BUNIT"] = f"Jy/{area}"
        return replace(self, header=header, scale=self.scale * size * steradians[area])

    def wcs(self) -> "WCS | None":
        """Return its celestial coordinates, if it has any."""
        with _reading(self.path):
            world = _wcs_of(self.header)
            return world.celestial if world.has_celestial else None


class FrequencyFrame(NamedTuple):
    """The frame of a file's frequencies.

    Attributes:
        name: FITS's, if it is known.
        time: that of the observation in seconds since MJD 0; NaN if it is not known.
        site: the observatory's ITRF position in metres; zero if it is not known.
        is_wscleans: WSClean calls any frequencies topocentric. They are its Measurement Set's.
    """

    name: str | None
    time: float = np.nan
    site: tuple[float, ...] = (0, 0, 0)
    is_wscleans: bool = False

    @classmethod
    def of(cls, header: fits.Header) -> "FrequencyFrame":
        """Return what SPECSYS says, or AIPS's VELREF or name of the axis."""
        with _reading("an image's coordinates"):
            world = _wcs_of(header).wcs
        name = FITS_FRAMES.get(world.specsys.strip().upper())
        is_wscleans = name == "TOPOCENT" and str(header.get("ORIGIN")).startswith("WSClean")
        time = 86400 * world.mjdobs if are_dates(86400 * world.mjdobs) else np.nan
        return cls(name, time, tuple(np.nan_to_num(world.obsgeo[:3])), is_wscleans)


def _wcs_of(header: fits.Header) -> "WCS":
    # Imported here, because it takes a quarter of a second and most runs read no image.
    from astropy.wcs import WCS

    return WCS(header)


def stokes_in(path: str) -> str:
    """Return the Stokes parameters in a file's first image; I if it does not say."""
    with _opened(path) as units:
        image = next(each for each in units if each.is_image and len(each.shape) > 1)
        header = in_standard_form(image.header)
        axis = _axis_number(header, ("STOKES",))
        codes = _stokes_codes(header, axis).round() if axis else [1]
        return "".join(stokes for stokes in STOKES if STOKES_CODES[stokes] in codes)


def _stokes_codes(header: fits.Header, axis: int) -> Float64Array:
    offsets = np.arange(header.get(f"NAXIS{axis}", 1)) + 1 - header.get(f"CRPIX{axis}", 1)
    return np.asarray(header.get(f"CRVAL{axis}", 1) + offsets * header.get(f"CDELT{axis}", 1))


def grid_of(planes: list[Plane], flag: str) -> ImageCoordinates:
    """Return the first plane's coordinates. `flag` is the option to name in an error."""
    coordinates = ImageCoordinates.from_header(planes[0].header)
    if coordinates is None:
        raise InputError(
            f"{planes[0].path} is not on a centred SIN grid; give {flag} a run's prefix."
        )
    return coordinates


def bands_of(planes: Sequence[Plane], flag: str) -> Bands:
    """Return a band for each plane. `flag` is the option to name in an error."""
    if not all(plane.frequency for plane in planes):
        raise InputError(f"{planes[0].path} has no FREQ axis; give {flag} a run's prefix.")
    centre, width = np.array([(plane.frequency, plane.width) for plane in planes]).T
    return Bands(centre, width, centre - width / 2)


@contextmanager
def _reading(path: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)
            yield
    except (OSError, LookupError, ValueError, TypeError, fits.VerifyError) as error:
        cause = getattr(error, "strerror", None) or "it holds no whole image with a valid header"
        cause = str(error) if isinstance(error, HeaderError) else cause
        raise InputError(f"Cannot read {path} ({cause}); give a FITS image or cube.") from error


@contextmanager
def _opened(path: str, memmap: bool | None = False) -> Iterator[fits.HDUList]:
    # astropy would try to download a name that looks like a URL.
    with _reading(path), open(path, "rb") as file, fits.open(file, memmap=memmap) as units:
        yield units


def planes_of(path: str, stokes: str = "I") -> list[Plane]:
    """Return one Stokes parameter's planes in a file's first image, in order, without pixels."""
    with _opened(path) as units:
        images = [n for n, each in enumerate(units) if each.is_image and len(each.shape) > 1]
        unit = images[0]
        order = axis_order(units[unit].header)
        header = in_standard_form(units[unit].header)
        scale = 1.0
        if "BUNIT" in header:
            scale, header["BUNIT"] = without_prefix(str(header["BUNIT"]))
        places = _places(header, path, stokes)
        spectral = _axis_number(header, _spectral_kinds(header))
        channels = [place.get(spectral, 0) if spectral else n for n, place in enumerate(places)]
        polarisation = places[0].get(_axis_number(header, ("STOKES",)), 0)
        bands = _bands(units, header, channels)
        beams = _beams(units, header, channels, polarisation)
        # numpy has the file's last axis first.
        numbers = (np.argsort(order)[::-1] + 1).tolist()
        return [
            Plane(
                path,
                unit,
                tuple(place.get(number, slice(None)) for number in numbers),
                header,
                beam=beam,
                scale=scale,
                is_transposed=order[0] > order[1],
                **band,
            )
            for place, band, beam in zip(places, bands, beams, strict=True)
        ]


def _axis_number(header: fits.Header, kinds: tuple[str, ...]) -> int:
    """Return the number of the first axis whose CTYPE starts with one of `kinds`, or zero."""
    return next((n for n in range(3, 8) if str(header.get(f"CTYPE{n}", "")).startswith(kinds)), 0)


def _spectral_kinds(header: fits.Header) -> tuple[str, ...]:
    return ("FREQ", "WAVE", "AWAV", *(VELOCITIES if rest_frequency_of(header) else ()))


def _places(header: fits.Header, path: str, wanted: str) -> list[dict[int, int]]:
    """Return each plane's position on each axis that is not on the sky, by the axis's number."""
    ranges = {n: range(header[f"NAXIS{n}"]) for n in range(header["NAXIS"], 2, -1)}
    if stokes := _axis_number(header, ("STOKES",)):
        codes = _stokes_codes(header, stokes)
        chosen = int(np.argmax(codes.round() == STOKES_CODES[wanted]))
        name = _POLARISED.get(round(codes[chosen]), "I")
        if wanted == "I" and name != "I":
            log.warning("%s holds %s, which is used as if it were Stokes I.", path, name)
        if stokes in ranges:
            ranges[stokes] = range(chosen, chosen + 1)
    if wanted != "I" and (not stokes or name != wanted):
        raise InputError(f"{path} has no plane of Stokes {wanted}; give one that has, or a prefix.")
    return [dict(zip(ranges, place, strict=True)) for place in product(*ranges.values())]


def _bands(units: fits.HDUList, header: fits.Header, channels: list[int]) -> list[dict[str, Any]]:
    """Return the fields of `Plane` that describe each channel's band, as far as the file does."""
    if "FREQUENCIES" in units:
        table = units["FREQUENCIES"]
        columns = {"frequency": "FREQ", "width": "WIDTH", "lowest": "LOWEST", "weight": "WEIGHT"}
        values = {
            field: table.data[name] * size_of(table.columns[name].unit or "Hz", "Hz")
            for field, name in columns.items()
            if name in table.columns.names
        }
        return [{field: float(own[n]) for field, own in values.items()} for n in channels]
    weight = header.get(BAND_WEIGHT, header.get("WSCVWSUM")) if len(channels) == 1 else None
    number = _axis_number(header, _spectral_kinds(header))
    if not number:
        return [{"frequency": None, "width": None, "weight": weight}] * len(channels)
    axis = _wcs_of(header).sub([number])
    if not axis.wcs.ctype[0].startswith("FREQ"):
        axis.wcs.sptr("FREQ-???", 0)
    centres, lows, highs = (axis.wcs_pix2world(np.add(channels, n), 0)[0] for n in (0, -0.5, 0.5))
    return [
        {"frequency": centre, "width": width, "weight": weight}
        for centre, width in zip(centres.tolist(), np.abs(highs - lows).tolist(), strict=True)
    ]


def _beams(
    units: fits.HDUList, header: fits.Header, channels: list[int], polarisation: int
) -> list[RestoringBeam | None]:
    names = ("BMAJ", "BMIN", "BPA")
    degrees = np.array([[header.get(name, 0) for name in names]] * len(channels), float)
    if "BEAMS" in units:
        table = units["BEAMS"]
        rows = table.data
        if "POL" in table.columns.names and polarisation in rows["POL"]:
            rows = rows[rows["POL"] == polarisation]
        if "CHAN" in table.columns.names:
            rows = rows[np.argsort(rows["CHAN"], kind="stable")]
        # Without a TUNIT, the units are CASA's.
        for column, name in enumerate(names):
            usual = "deg" if name == "BPA" else "arcsec"
            values = np.ravel(rows[name]).astype(float)[channels]
            degrees[:, column] = values * degrees_per(table.columns[name].unit, usual)
    return [RestoringBeam(*np.radians(row).tolist()) if row[1] > 0 else None for row in degrees]
