"""A source list as planes on a run's grid, to be used like those of a FITS model."""

from dataclasses import dataclass

from pfb_faceted.core.geometry import Bands, Float32Array
from pfb_faceted.io.images.fits_header import ImageCoordinates
from pfb_faceted.io.images.fits_reader import Plane
from pfb_faceted.operators.transforms.source_rendering import SourceRenderer


@dataclass(frozen=True, kw_only=True)
class _ListPlane(Plane):
    """The components at one frequency."""

    renderer: SourceRenderer

    def read(self) -> Float32Array:
        assert self.frequency
        return self.renderer.plane(self.frequency)

    def wcs(self) -> None:
        """Return nothing, since the pixels are the run's own."""


def list_planes(
    path: str, renderer: SourceRenderer, coordinates: ImageCoordinates, bands: Bands
) -> list[Plane]:
    """Return a plane in Jy/pixel at each band's centre, which is drawn when it is read."""
    planes: list[Plane] = []
    for centre, width in zip(bands.centre.tolist(), bands.width.tolist(), strict=True):
        header = coordinates.header("Jy/pixel", centre, width)
        planes.append(_ListPlane(path, 0, (), header, centre, width, None, renderer=renderer))
    return planes
