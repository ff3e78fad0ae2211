"""A mask's file in each band of a run: the union of what it allows in the band's channels."""

from collections.abc import Callable, Hashable, Sequence
from functools import cache, lru_cache, reduce
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.channels import TOLERATED_SHIFT, ChannelAxis
from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Bands, Float64Array, IndexArray
from pfb_faceted.io.images.casa_images import casa_planes
from pfb_faceted.io.images.fits_reader import FrequencyFrame, Plane
from pfb_faceted.io.images.plane_search import find_planes
from pfb_faceted.io.images.region_masks import painted, read_regions
from pfb_faceted.io.images.region_shapes import Region, SpectralRange
from pfb_faceted.io.images.regridding import mask_on
from pfb_faceted.pipeline.file_frames import frame_factors, plane_channels
from pfb_faceted.planning.data_sources import MsSource
from pfb_faceted.planning.plan import Plan
from pfb_faceted.settings import Deconvolving

Pixels = NDArray[np.bool_]
Choice = TypeVar("Choice", bound=Hashable)

# The number of masks that are kept, at a bit for each pixel. A line cube's run has as many bands.
_KEPT = 64
# A range that ends on a channel's edge, to this share of its width, does not reach into it.
_ROUNDING = 1e-3


def mask_in_bands(path: str, settings: Deconvolving, plan: Plan) -> Callable[[int], Pixels]:
    """Return a function from a band's index to its (y, x) mask."""
    if Path(path).is_dir():
        return _of_planes(casa_planes(path), path, settings, plan)
    if _is_fits(path):
        return _of_planes(find_planes(path, "mask"), path, settings, plan)
    return _of_regions(read_regions(path, plan.coordinates), path, settings, plan)


def _is_fits(path: str) -> bool:
    try:
        with open(path, "rb") as file:
            return file.read(8).startswith((b"SIMPLE", b"\x1f\x8b"))
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}); check --mask.") from error


def _kept(
    draw: Callable[[Choice], Pixels], choices: Sequence[Choice], plan: Plan
) -> Callable[[int], Pixels]:
    """Return the mask of each band's choice. Bands that have the same share the work."""
    packed = lru_cache(_KEPT)(lambda choice: np.packbits(draw(choice), axis=1))
    return lambda band: np.unpackbits(packed(choices[band]), axis=1, count=plan.grid.nx).view(bool)


def _channels(plan: Plan) -> tuple[ChannelAxis, IndexArray]:
    """Return the data's channels, and each one's band. A band without any stands for its own."""
    bands = plan.bands
    centre = width = np.zeros(0)
    if isinstance(plan.data_source, MsSource):
        centre, width = plan.data_source.observation.channels()
    band_of = bands.index_of(centre)
    others = np.setdiff1d(np.arange(len(bands)), band_of)
    band_of = np.append(band_of, others)
    every = ChannelAxis(
        np.append(centre, bands.centre[others]), np.append(width, bands.width[others])
    )
    return every[band_of >= 0], band_of[band_of >= 0]


def _of_planes(
    planes: list[Plane], path: str, settings: Deconvolving, plan: Plan
) -> Callable[[int], Pixels]:
    bands = plan.bands
    first = last = np.arange(len(bands)) * (len(planes) > 1)
    if own := plane_channels(planes, len(bands), path):
        factors = frame_factors(FrequencyFrame.of(planes[0].header), plan.data_source, path)
        # WSClean takes a plane for each band by its number, whatever its frequency.
        is_by_number = settings.like_wsclean and (factors == 1).all()
        if len(planes) != len(bands) or not (is_by_number or _coincide(own, factors, bands)):
            first, last = _planes_in_bands(own, factors, plan)

    def draw(chosen: range) -> Pixels:
        return mask_on(plan.coordinates, [planes[index] for index in chosen])

    return _kept(draw, list(map(range, first, last + 1)), plan)


def _coincide(planes: ChannelAxis, factors: Float64Array, bands: Bands) -> bool:
    """Tell whether planes are the bands themselves, whose centres need not be their middles."""
    gaps = np.outer([factors.min(), factors.max()], planes.centre) - bands.centre
    return bool(np.all(np.abs(gaps) <= TOLERATED_SHIFT * bands.width))


def _planes_in_bands(
    planes: ChannelAxis, factors: Float64Array, plan: Plan
) -> tuple[IndexArray, IndexArray]:
    """Return the (band,) first and last plane that reach into each. The outer go on for ever.

    Args:
        factors: take the planes' frequencies to the run's, at each of its times.
    """
    channels, band_of = _channels(plan)
    low, high = np.full((2, len(plan.bands)), [[np.inf], [0]])
    np.minimum.at(low, band_of, channels.low / factors.max())
    np.maximum.at(high, band_of, channels.high / factors.min())
    edges = (planes.high[:-1] + planes.low[1:]) / 2
    slack = TOLERATED_SHIFT * np.minimum(plan.bands.width, planes.width.min())
    return edges.searchsorted(low + slack), edges.searchsorted(high - slack)


def _of_regions(
    regions: list[Region], path: str, settings: Deconvolving, plan: Plan
) -> Callable[[int], Pixels]:
    channels, band_of = _channels(plan)
    factors_of = cache(lambda frame: frame_factors(FrequencyFrame(frame), plan.data_source, path))

    def reach(span: SpectralRange | None) -> Pixels:
        """Return the (channel,) mask of those that a range touches, as in CASA."""
        if span is None:
            return np.ones(len(band_of), bool)
        if span.is_of_bands:
            return (band_of + 0.5 > span.low) & (band_of - 0.5 <= span.high)
        factors = factors_of(span.frame)
        slack = _ROUNDING * channels.width
        is_above = channels.high - slack > span.low * factors.min()
        return is_above & (channels.low + slack < span.high * factors.max())

    spans = {span: n for n, span in enumerate({each.spectral_range for each in regions})}
    # Channels that the same ranges touch are of one kind.
    kinds, kind_of = np.unique(np.transpose([*map(reach, spans)]), axis=0, return_inverse=True)
    choices: list[set[int]] = [set() for _ in range(len(plan.bands))]
    for band, kind in zip(band_of.tolist(), kind_of.ravel().tolist(), strict=True):
        choices[band].add(kind)
    # One mask serves every Stokes parameter of the run.
    products = {*plan.coordinates.product.split("+"), *settings.pol}
    is_full = not any(each.is_included for each in regions)

    def draw(chosen: frozenset[int]) -> Pixels:
        lists = {
            tuple(
                number
                for number, each in enumerate(regions)
                if kinds[kind, spans[each.spectral_range]] and product in (each.stokes or products)
            )
            for kind in chosen
            for product in products
        }
        masks = (
            painted((regions[n] for n in own), plan.grid.box, is_full=is_full) for own in lists
        )
        return reduce(np.logical_or, masks)

    return _kept(draw, list(map(frozenset, choices)), plan)
