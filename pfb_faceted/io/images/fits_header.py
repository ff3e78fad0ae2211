"""FITS headers that CASA, CARTA, astropy and WSClean read alike."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from astropy.io import fits

from pfb_faceted import __version__
from pfb_faceted.core.geometry import ImageGrid, PhaseCentre
from pfb_faceted.operators.restoration.restoring_beam import RestoringBeam

# B1950_VLA differs from B1950 in its epoch, not its equinox.
CELESTIAL_FRAMES = {
    "J2000": ("FK5", 2000.0),
    "ICRS": ("ICRS", None),
    "B1950": ("FK4", 1950.0),
    "B1950_VLA": ("FK4", 1950.0),
}
_LONGEST_TEXT = 68


@dataclass(frozen=True)
class ImageCoordinates:
    """Where and when a run's images are. `start` is in seconds since MJD 0."""

    grid: ImageGrid
    centre: PhaseCentre
    spectral_frame: str | None
    start: float
    target: str = ""
    telescope: str = ""

    @classmethod
    def from_header(cls, header: fits.Header) -> "ImageCoordinates | None":
        """Return the frame of a file of ours or of WSClean, or None for any other grid."""
        grid = ImageGrid(header["NAXIS2"], header["NAXIS1"], np.radians(header.get("CDELT2", 0)))
        axes = [header.get(key, 0) for key in ("CRPIX1", "CRPIX2", "CDELT1")]
        centred = [grid.nx // 2 + 1, grid.ny // 2 + 1, -np.degrees(grid.cell)]
        if header.get("CTYPE1") != "RA---SIN" or not np.allclose(axes, centred, 1e-9, 0):
            return None
        system = {"ICRS": "ICRS", "FK4": "B1950"}.get(header.get("RADESYS"), "J2000")
        ra, dec = np.radians([header["CRVAL1"] % 360, header["CRVAL2"]]).tolist()
        start = 86400 * header.get("MJD-OBS", 0)
        names = (header.get(key, "") for key in ("OBJECT", "TELESCOP"))
        return cls(grid, PhaseCentre(ra, dec, system), header.get("SPECSYS"), start, *names)

    def header(self, unit: str, frequency: float, step: float, planes: int = 1) -> fits.Header:
        """Return the header of float32 (1, planes, y, x) data, the first plane at `frequency`."""
        grid, cell = self.grid, np.degrees(self.grid.cell)
        axes = [
            (grid.nx, "RA---SIN", grid.nx // 2 + 1, np.degrees(self.centre.ra) % 360, -cell, "deg"),
            (grid.ny, "DEC--SIN", grid.ny // 2 + 1, np.degrees(self.centre.dec), cell, "deg"),
            (planes, "FREQ", 1, frequency, step, "Hz"),
            (1, "STOKES", 1, 1, 1, ""),
        ]
        header = fits.Header({"SIMPLE": True, "BITPIX": -32, "NAXIS": len(axes)})
        header.update({f"NAXIS{number}": axis[0] for number, axis in enumerate(axes, 1)})
        header.update(EXTEND=True, BUNIT=unit, BTYPE="Intensity")
        for number, (_, kind, pixel, value, delta, axis_unit) in enumerate(axes, 1):
            header[f"CTYPE{number}"], header[f"CUNIT{number}"] = kind, axis_unit
            for key, amount in (("CRPIX", pixel), ("CRVAL", value), ("CDELT", delta)):
                header[f"{key}{number}"] = float(amount)
        system, equinox = CELESTIAL_FRAMES.get(self.centre.frame, (None, None))
        optional = {
            "RADESYS": system,
            "EQUINOX": equinox,
            "LONPOLE": 180.0,
            "SPECSYS": self.spectral_frame,
            **self._dates(),
            "OBJECT": _plain(self.target),
            "TELESCOP": _plain(self.telescope),
            "ORIGIN": f"pfb-faceted {__version__}",
        }
        header.update({key: value for key, value in optional.items() if value})
        return header

    def _dates(self) -> dict[str, str | float]:
        if not 0 < self.start < 2e10:
            return {}
        moment = datetime(1858, 11, 17) + timedelta(seconds=self.start)
        return {
            "DATE-OBS": moment.isoformat(timespec="milliseconds"),
            "MJD-OBS": self.start / 86400,
        }


def add_beam(header: fits.Header, beam: RestoringBeam) -> None:
    for key, radians in (("BMAJ", beam.major), ("BMIN", beam.minor), ("BPA", beam.angle)):
        header[key] = float(np.degrees(radians))


def _plain(text: str) -> str:
    """Return what one card can hold of a text: printable ASCII, with quotes counting twice."""
    plain = "".join(c if " " <= c <= "~" else "?" for c in text)[:_LONGEST_TEXT]
    while len(plain) + plain.count("'") > _LONGEST_TEXT:
        plain = plain[:-1]
    return plain
