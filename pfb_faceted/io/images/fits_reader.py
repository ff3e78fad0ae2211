"""Reading the planes of one kind from a run of ours or of WSClean, or from one FITS file."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Bands, Float32Array
from pfb_faceted.io.images.fits_header import ImageCoordinates
from pfb_faceted.operators.restoration.restoring_beam import RestoringBeam

if TYPE_CHECKING:
    from astropy.wcs import WCS

_VELOCITIES = ("VRAD", "VOPT", "VELO", "FELO", "ZOPT")


@dataclass(frozen=True)
class Plane:
    """One (y, x) plane of a file's first Stokes parameter, which is read when asked for.

    Attributes:
        unit: the number of its HDU.
        index: its position along the HDU's other axes.
        frequency: the centre of its band in Hz, where the file says.
        width: the width of its band in Hz, likewise.
        lowest: the frequency in Hz from which channels belong to it, likewise.
    """

    path: str
    unit: int
    index: tuple[int, ...]
    header: fits.Header
    frequency: float | None
    width: float | None
    beam: RestoringBeam | None
    lowest: float | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.header["NAXIS2"], self.header["NAXIS1"]

    def read(self) -> Float32Array:
        with _opened(self.path) as units:
            return np.array(units[self.unit].section[self.index], np.float32)

    def wcs(self) -> "WCS | None":
        """Return its celestial coordinates, if it has any."""
        with _reading(self.path):
            world = _wcs_of(self.header)
            return world.celestial if world.has_celestial else None


def _wcs_of(header: fits.Header) -> "WCS":
    # Imported here, because it takes a quarter of a second and most runs read no image.
    from astropy.wcs import WCS

    return WCS(header)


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
        raise InputError(f"Cannot read {path} ({cause}); give a FITS image or cube.") from error


@contextmanager
def _opened(path: str) -> Iterator[fits.HDUList]:
    # astropy would try to download a name that looks like a URL.
    with _reading(path), open(path, "rb") as file, fits.open(file, memmap=False) as units:
        yield units


def planes_of(path: str) -> list[Plane]:
    """Return the planes of a file's first image, in the file's order, without their pixels."""
    with _opened(path) as units:
        images = [n for n, each in enumerate(units) if each.is_image and len(each.shape) > 1]
        header = units[images[0]].header
        outer = units[images[0]].shape[:-2]
        for name in (str(header.get(f"CTYPE{axis}", "")) for axis in (1, 2)):
            if name.startswith(("FREQ", "STOKES", *_VELOCITIES)):
                raise InputError(
                    f"{path} has {name} as an image axis; put the sky's two axes first."
                )
        kinds = [str(header.get(f"CTYPE{len(outer) + 2 - axis}", "")) for axis in range(len(outer))]
        sizes = [1 if kind == "STOKES" else size for kind, size in zip(kinds, outer, strict=True)]
        indices = list(np.ndindex(*sizes))
        axes = _spectral_axis(units, header, len(indices))
        beams = _beams(units, header, len(indices))
        has_edges = "FREQUENCIES" in units and "LOWEST" in units["FREQUENCIES"].columns.names
        edges = units["FREQUENCIES"].data["LOWEST"].tolist() if has_edges else [None] * len(axes)
        return [
            Plane(path, images[0], index, header, *axis, beam, lowest)
            for index, axis, beam, lowest in zip(indices, axes, beams, edges, strict=True)
        ]


def _spectral_axis(
    units: fits.HDUList, header: fits.Header, count: int
) -> list[tuple[float | None, float | None]]:
    """Return each plane's frequency and width in Hz, where the file gives them."""
    if "FREQUENCIES" in units:
        return [(float(row["FREQ"]), float(row["WIDTH"])) for row in units["FREQUENCIES"].data]
    has_rest = header.get("RESTFRQ") or header.get("RESTFREQ") or header.get("RESTWAV")
    kinds = ("FREQ", "WAVE", "AWAV", *(_VELOCITIES if has_rest else ()))
    numbers = [n for n in (3, 4) if str(header.get(f"CTYPE{n}", "")).startswith(kinds)]
    if not numbers:
        return [(None, None)] * count
    axis = _wcs_of(header).sub(numbers[:1])
    if not axis.wcs.ctype[0].startswith("FREQ"):
        axis.wcs.sptr("FREQ-???", 0)
    pixels = np.arange(count)
    (centres,) = axis.wcs_pix2world(pixels, 0)
    (lows,) = axis.wcs_pix2world(pixels - 0.5, 0)
    (highs,) = axis.wcs_pix2world(pixels + 0.5, 0)
    return list(zip(centres.tolist(), np.abs(highs - lows).tolist(), strict=True))


def _beams(units: fits.HDUList, header: fits.Header, count: int) -> list[RestoringBeam | None]:
    degrees = [[header.get(key, 0) for key in ("BMAJ", "BMIN", "BPA")]] * count
    if "BEAMS" in units:
        rows = units["BEAMS"].data[:count]
        degrees = [[row["BMAJ"] / 3600, row["BMIN"] / 3600, row["BPA"]] for row in rows]
    return [
        RestoringBeam(*np.radians(row, dtype=float).tolist()) if row[1] > 0 else None
        for row in degrees
    ]
