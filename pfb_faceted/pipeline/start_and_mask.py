"""`--initial-model` and `--mask`, on the grid and bands of a plan."""

import logging
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, reduce
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Bands, Float32Array, Float64Array
from pfb_faceted.io.images.fits_header import ImageCoordinates
from pfb_faceted.io.images.source_list import check_spectra, is_source_list, read_source_list
from pfb_faceted.io.images.wsclean_positions import in_frame_of
from pfb_faceted.operators.transforms.source_rendering import SourceRenderer
from pfb_faceted.planning.data_sources import MsSource
from pfb_faceted.planning.plan import Plan
from pfb_faceted.settings import Deconvolving, SaraSettings
from pfb_faceted.solvers.problem import StartAndMask

log = logging.getLogger(__name__)

# From the index of a band to a (y, x) array that is true where the model may hold flux.
Mask = Callable[[int], NDArray[np.bool_]]


def start_and_mask_of(settings: Deconvolving, plan: Plan) -> StartAndMask:
    """Open the initial model and the mask, and refuse files that do not fit the plan."""
    name = settings.initial_model if isinstance(settings, SaraSettings) else None
    mask = _mask(settings.mask, plan) if settings.mask else None
    if mask and not any(mask(band).any() for band in range(len(plan.bands))):
        problem = f"{settings.mask} leaves no pixel of the image"
        if not settings.like_wsclean:
            raise InputError(f"{problem}; check --mask and the field.")
        # A pipeline's source finder may have found nothing.
        log.warning("%s, so nothing is deconvolved.", problem)
    start = _start(name, plan) if name else None
    if mask and start and settings.like_wsclean:
        mask = _widened(mask, start)
    return StartAndMask(start, _within_beams(mask, plan))


def _widened(mask: Mask, start: Callable[[int], Float32Array]) -> Mask:
    """WSClean's -continue keeps the earlier model where the new mask does not reach."""
    return lru_cache(2)(lambda band: mask(band) | (start(band) != 0))


def common_mask(
    mask: Mask | None, groups: Sequence[Sequence[int]], join: np.ufunc = np.logical_and
) -> Mask | None:
    """Return the mask of bands that each stand for a group.

    Args:
        join: combines a group's masks. By default they keep the pixels that all of them allow.
    """
    if mask is None:
        return None
    planes = [reduce(join, map(mask, group)) for group in groups]
    return planes.__getitem__


def _start(name: str, plan: Plan) -> Callable[[int], Float32Array]:
    if is_source_list(name):
        return _list_in_bands(name, plan.coordinates, plan.bands)
    return model_in_bands(name, "--initial-model", plan.coordinates, plan.bands)


def _list_in_bands(
    path: str, coordinates: ImageCoordinates, bands: Bands
) -> Callable[[int], Float32Array]:
    """Return a function from a band's index to a source list's (y, x) float32 model in Jy/pixel.

    Spectra are evaluated at the bands' centres. The model is nowhere negative.
    """
    from pfb_faceted.io.images.regridding import model_on
    from pfb_faceted.io.images.source_planes import list_planes

    sources = in_frame_of(read_source_list(path), coordinates.centre, coordinates.start)
    check_spectra(sources, bands.centre, path)
    renderer = SourceRenderer(sources, coordinates.grid, coordinates.centre)
    planes = list_planes(path, renderer, coordinates, bands)

    def start(band: int) -> Float32Array:
        return model_on(coordinates, planes[band])

    is_outside = ~renderer.is_inside
    if is_outside.any():
        if is_outside.all() and not any(start(band).any() for band in range(len(bands))):
            raise InputError(
                f"No flux of {path} lies in the image; check --initial-model and the field."
            )
        middle = bands.centre.mean(keepdims=True)
        log.warning(
            "%d of the %d components of %s (%.3g Jy at %.6g MHz) are centred outside the image;"
            " only flux inside it is used.",
            is_outside.sum(),
            len(sources),
            path,
            sources.flux_at(middle)[0, is_outside].sum(),
            middle[0] / 1e6,
        )
    return start


def _within_beams(mask: Mask | None, plan: Plan) -> Mask | None:
    """Narrow the mask to the pixels that some pointing's primary beam covers."""
    if not isinstance(plan.data_source, MsSource):
        return mask
    pointings = plan.data_source.pointings
    if not pointings:
        return mask

    @cache
    def packed(band: int) -> NDArray[np.uint8]:
        seen = pointings.seen(plan.grid, plan.bands.centre[band])
        return np.packbits(seen & mask(band) if mask else seen, axis=1)

    return lambda band: np.unpackbits(packed(band), axis=1, count=plan.grid.nx).view(bool)


def model_in_bands(
    name: str, flag: str, coordinates: ImageCoordinates, bands: Bands
) -> Callable[[int], Float32Array]:
    """Return a function from a band's index to its (y, x) float32 model, in Jy/pixel.

    The model is interpolated linearly in frequency between the file's planes. Beyond them it is
    the nearest plane.

    Args:
        name: the model, as the user named it.
        flag: the option that named it, for error messages.
        coordinates: the grid onto which the model is regridded.
        bands: the bands at whose centres it is evaluated.
    """
    from pfb_faceted.io.images.plane_search import find_model
    from pfb_faceted.io.images.regridding import model_on

    planes = find_model(name, flag)
    positions = _plane_positions([plane.frequency for plane in planes], bands, name)
    regridded = lru_cache(2)(lambda index: model_on(coordinates, planes[index]))

    def start(band: int) -> Float32Array:
        lower, fraction = divmod(float(positions[band]), 1)
        model = (1 - fraction) * regridded(int(lower))
        return model + fraction * regridded(int(lower) + 1) if fraction else model

    is_empty = not any(start(band).any() for band in range(len(bands)))
    if is_empty and any((plane.read() > 0).any() for plane in planes):
        raise InputError(f"No flux of {name} lies in the image; check {flag} and the field.")
    return start


def _mask(path: str, plan: Plan) -> Mask:
    """A band takes the plane that is nearest in frequency."""
    from pfb_faceted.io.images.casa_images import casa_planes
    from pfb_faceted.io.images.plane_search import find_planes
    from pfb_faceted.io.images.region_masks import RegionMask
    from pfb_faceted.io.images.regridding import mask_on

    coordinates = plan.coordinates
    is_casa = Path(path).is_dir()
    if is_casa or _is_fits(path):
        planes = casa_planes(path) if is_casa else find_planes(path, "mask")
        positions = _plane_positions([plane.frequency for plane in planes], plan.bands, path)
        nearest = np.rint(positions).astype(int)
        read = lru_cache(2)(lambda index: mask_on(coordinates, planes[index]))
    else:
        regions = RegionMask(coordinates, path)
        choices, nearest = np.unique(regions.in_bands(plan.bands), axis=0, return_inverse=True)
        nearest = nearest.ravel()
        read = lru_cache(2)(lambda index: regions.mask(choices[index]))
    return lambda band: read(int(nearest[band]))


def _is_fits(path: str) -> bool:
    try:
        with open(path, "rb") as file:
            return file.read(8).startswith((b"SIMPLE", b"\x1f\x8b"))
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}); check --mask.") from error


def _plane_positions(frequencies: list[float | None], bands: Bands, name: str) -> Float64Array:
    """Return each band's fractional index among a file's planes."""
    count = len(frequencies)
    nband = len(bands)
    if count == 1:
        return np.zeros(nband)
    if all(frequencies):
        return np.interp(bands.centre, np.array(frequencies, float), np.arange(count)).round(6)
    if count != nband:
        raise InputError(
            f"{name} has {count} planes without frequencies, and the run {nband} bands; give it a"
            " FREQ axis, one plane, or one for each band."
        )
    return np.arange(count, dtype=float)
