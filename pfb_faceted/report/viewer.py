"""What the page's large image shows: each kind of image in each band, and the components."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from astropy.io import fits
from matplotlib import colormaps

from pfb_faceted.io.images.fits_axes import is_turned
from pfb_faceted.io.images.fits_header import is_slanted
from pfb_faceted.io.images.fits_reader import Plane
from pfb_faceted.report.pictures import TILE, packed

# The bytes of all the images. In a page they take a third more.
_BYTES = 13e6
# The share that the first image may take, and that all the others of the first band may.
_OF_FIRST = 0.4
_OF_FIRST_BAND = 0.3


@dataclass(frozen=True)
class Layer:
    """One kind of image.

    Attributes:
        planes: one for each position of the band slider.
        is_signed: whether its colours diverge from zero.
        scale_of: the name of the layer whose colour scale it shares, if not its own.
    """

    name: str
    planes: Sequence[Plane]
    is_signed: bool = False
    scale_of: str | None = None


def viewer_data(
    layers: Sequence[Layer],
    bands: Sequence[str],
    marked: Mapping[str, Any],
    progress: Callable[[float, str], None],
) -> dict[str, Any]:
    """Return the JSON values that viewer.js takes.

    Args:
        bands: the names of the slider's positions.
        marked: from `marked_components`; it may be empty.
    """
    first = layers[0].planes[0]
    pictures: list[list[dict[str, Any]]] = [[] for _ in layers]
    # Models go first, since what they leave of their shares goes to the images that have noise.
    order = sorted(range(len(layers)), key=lambda at: "pix" not in _unit(layers[at].planes[0]))
    left = _BYTES
    for band in range(len(bands)):
        progress(band / len(bands), "drawing")
        own = left / (len(bands) - band) if band or len(bands) == 1 else _BYTES * _OF_FIRST_BAND
        waiting = [at for at in order if band or at]
        if not band:
            allowed = _BYTES * (_OF_FIRST if len(layers) > 1 or len(bands) > 1 else 1)
            pictures[0].append(_picture(first, allowed))
            left -= _size(pictures[0][0])
            own = min(own, left)
        for done, at in enumerate(waiting):
            pictures[at].append(_picture(layers[at].planes[band], own / (len(waiting) - done)))
            own -= _size(pictures[at][-1])
            left -= _size(pictures[at][-1])
    return {
        "ny": first.shape[0],
        "nx": first.shape[1],
        "tile": TILE,
        "sky": _sky(first.header),
        "bands": list(bands),
        "layers": [
            {
                "name": layer.name,
                "unit": _unit(layer.planes[0]),
                "signed": layer.is_signed,
                "scaleOf": layer.scale_of or layer.name,
                "pictures": own,
            }
            for layer, own in zip(layers, pictures, strict=True)
        ],
        "colours": {
            name: colormaps[name](np.linspace(0, 1, 256), bytes=True)[:, :3].ravel().tolist()
            for name in ("inferno", "RdBu_r")
        },
        "components": marked.get("components", []),
        "frequencies": marked.get("frequencies", []),
    }


def _unit(plane: Plane) -> str:
    unit = plane.brightness_unit
    return unit.capitalize() if unit.lower() in ("jy/beam", "jy/pixel") else unit


def _picture(plane: Plane, allowed: float) -> dict[str, Any]:
    picture = packed(plane.read(), allowed)
    if plane.beam and "pix" not in _unit(plane):
        picture["beam"] = np.degrees(astuple(plane.beam)).tolist()
    return picture


def _size(picture: Mapping[str, Any]) -> float:
    return 0.75 * (len(picture["whole"]) + len(picture.get("atlas", "")))


def _sky(header: fits.Header) -> dict[str, float] | None:
    """Return a plain SIN grid's reference pixel from zero, its direction and cell in degrees."""
    keys = ("CRPIX1", "CRPIX2", "CRVAL1", "CRVAL2", "CDELT1", "CDELT2")
    if header.get("CTYPE1") != "RA---SIN" or any(key not in header for key in keys):
        return None
    x, y, ra, dec, across, up = (float(header[key]) for key in keys)
    if is_turned(header) or is_slanted(header) or not np.isclose(-across, up, 1e-6, 0):
        return None
    return {"x": x - 1, "y": y - 1, "ra": ra, "dec": dec, "cell": up}
