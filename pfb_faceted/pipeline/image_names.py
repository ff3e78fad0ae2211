"""The kinds of image that a run writes, and their files' names."""

from collections.abc import Iterable

from pfb_faceted.core.stokes import label_of

DIRTY_KINDS = ("dirty", "psf")
# The kinds of which a line cube has a second cube, without the continuum.
LINE_KINDS = ("model", "image", "image-pb")
_SHARED = ("psf", "beam")
ALL_KINDS = ("model", "image", "residual", *DIRTY_KINDS)


def image_suffixes(nband: int, kinds: tuple[str, ...], pol: str = "I") -> list[str]:
    """Return the endings of a run's FITS files, which follow WSClean's."""
    names = [name for stokes in pol for name in names_of(kinds, stokes, pol).values()]
    labels = [band_label(band, nband) for band in range(nband)]
    if nband > 1:
        labels.append("-MFS")
    labels.append("-cube")
    return [f"{label}{name}.fits" for label in labels for name in names]


def names_of(kinds: Iterable[str], stokes: str, pol: str) -> dict[str, str]:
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
