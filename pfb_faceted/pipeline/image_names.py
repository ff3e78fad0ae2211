"""The kinds of image that a run writes, and their files' names."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pfb_faceted.core.stokes import label_of

DIRTY_KINDS = ("dirty", "psf")
# The kinds of which a line cube has a second cube, without the continuum.
LINE_KINDS = ("model", "image", "image-pb")
_SHARED = ("psf", "beam")
ALL_KINDS = ("model", "image", "residual", *DIRTY_KINDS)


class ImageName(NamedTuple):
    """How the files of one kind end, such as -Q-image, in one Stokes parameter or correlation."""

    ending: str
    kind: str
    product: str


def image_names(kinds: Iterable[str], pol: Sequence[str]) -> list[ImageName]:
    """Return those of all the parameters or correlations `pol`."""
    return [
        ImageName(ending, kind, product.removesuffix("i"))
        for product in pol
        for kind, ending in names_of(kinds, product, pol).items()
    ]


def plane_labels(nband: int) -> list[str]:
    """Return what each band, and then any MFS image, adds to a file's name."""
    return [band_label(band, nband) for band in range(nband)] + ["-MFS"] * (nband > 1)


def image_suffixes(nband: int, kinds: tuple[str, ...], pol: str = "I") -> list[str]:
    """Return the endings of a run's FITS files, which follow WSClean's."""
    names = image_names(kinds, pol)
    return [f"{label}{e.ending}.fits" for label in (*plane_labels(nband), "-cube") for e in names]


def names_of(kinds: Iterable[str], stokes: str, pol: Sequence[str]) -> dict[str, str]:
    """Return how each kind's files end, in one of the parameters `pol`.

    Only the first parameter writes the PSF and the primary beam, whose names have no letter.
    """
    names = {kind: f"{label_of(stokes, pol)}-{kind}" for kind in kinds if kind not in _SHARED}
    shared = {kind: f"-{kind}" for kind in kinds if kind in _SHARED and stokes == pol[0]}
    return {kind: (names | shared)[kind] for kind in kinds if kind in names | shared}


def slope_suffix(stokes: str, pol: str) -> str:
    """Return the ending of the cube of slopes, in one of the parameters `pol`."""
    return f"-cube{label_of(stokes, pol)}-slope.fits"


def line_suffix(kind: str) -> str:
    """Return the ending of a cube of the line alone."""
    return f"-cube-line-{kind}.fits"


def band_label(band: int, nband: int) -> str:
    """Return what a band adds to a file's name."""
    return f"-{band:04}" if nband > 1 else ""


def unit_of(kind: str) -> str:
    """Return the BUNIT of a kind of image."""
    return {"model": "Jy/pixel", "beam": ""}.get(kind, "Jy/beam")
