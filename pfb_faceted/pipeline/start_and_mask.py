"""`--initial-model` and `--mask`, on the grid and bands of a plan."""

import logging
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, reduce

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Bands, Float32Array
from pfb_faceted.io.images.fits_header import ImageCoordinates
from pfb_faceted.io.images.source_list import check_spectra, is_source_list, read_source_list
from pfb_faceted.io.images.wsclean_positions import in_frame_of
from pfb_faceted.operators.transforms.source_rendering import SourceRenderer
from pfb_faceted.pipeline.mask_limits import within_limits
from pfb_faceted.planning.data_sources import DataSource, MsSource
from pfb_faceted.planning.plan import Plan
from pfb_faceted.settings import Deconvolving, SaraSettings
from pfb_faceted.solvers.problem import StartAndMask

log = logging.getLogger(__name__)

# From the index of a band to a (y, x) array that is true where the model may hold flux.
Mask = Callable[[int], NDArray[np.bool_]]


def start_and_mask_of(settings: Deconvolving, plan: Plan) -> StartAndMask:
    """Open the initial model and the mask, and refuse files that do not fit the plan."""
    name = settings.initial_model if isinstance(settings, SaraSettings) else None
    mask = within_limits(_mask(settings, plan), settings, plan.grid)
    start = _start(name, plan) if name else None
    if mask and start and settings.like_wsclean:
        mask = _widened(mask, start)
    return StartAndMask(start, _within_beams(mask, plan))


def _mask(settings: Deconvolving, plan: Plan) -> Mask | None:
    if not settings.mask:
        return None
    from pfb_faceted.pipeline.band_masks import mask_in_bands

    mask = mask_in_bands(settings.mask, settings, plan)
    if not any(mask(band).any() for band in range(len(plan.bands))):
        problem = f"{settings.mask} leaves no pixel of the image"
        if not settings.like_wsclean:
            raise InputError(f"{problem}; check --mask and the field.")
        # A pipeline's source finder may have found nothing.
        log.warning("%s, so nothing is deconvolved.", problem)
    return mask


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
    return model_in_bands(name, "--initial-model", plan.coordinates, plan.bands, plan.data_source)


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
    name: str,
    flag: str,
    coordinates: ImageCoordinates,
    bands: Bands,
    data_source: DataSource | None = None,
) -> Callable[[int], Float32Array]:
    """Return a function from a band's index to its (y, x) float32 model, in Jy/pixel.

    The model is interpolated linearly in frequency between the file's planes. Beyond them it is
    the nearest plane.

    Args:
        name: the model, as the user named it.
        flag: the option that named it, for error messages.
        coordinates: the grid onto which the model is regridded.
        bands: the bands at whose centres it is evaluated.
        data_source: the data into whose spectral frame it is converted, if any.
    """
    from pfb_faceted.io.images.fits_reader import FrequencyFrame
    from pfb_faceted.io.images.plane_search import find_model
    from pfb_faceted.io.images.regridding import model_on
    from pfb_faceted.pipeline.file_frames import frame_factors, plane_channels

    planes = find_model(name, flag)
    positions = np.arange(len(bands)) * float(len(planes) > 1)
    if own := plane_channels(planes, len(bands), name):
        centres = own.centre
        if data_source:
            frame = FrequencyFrame.of(planes[0].header)
            centres = centres * frame_factors(frame, data_source, name).mean()
        positions = np.interp(bands.centre, centres, np.arange(len(planes))).round(6)
    regridded = lru_cache(2)(lambda index: model_on(coordinates, planes[index]))

    def start(band: int) -> Float32Array:
        lower, fraction = divmod(float(positions[band]), 1)
        model = (1 - fraction) * regridded(int(lower))
        return model + fraction * regridded(int(lower) + 1) if fraction else model

    is_empty = not any(start(band).any() for band in range(len(bands)))
    if is_empty and any((plane.read() > 0).any() for plane in planes):
        raise InputError(f"No flux of {name} lies in the image; check {flag} and the field.")
    return start
