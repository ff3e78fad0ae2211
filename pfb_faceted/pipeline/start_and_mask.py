"""`--initial-model` and `--mask`, on the grid and bands of a plan."""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.errors import InputError
from pfb_faceted.core.geometry import Bands, Float32Array, Float64Array
from pfb_faceted.io.images.fits_header import ImageCoordinates
from pfb_faceted.planning.data_sources import MsSource
from pfb_faceted.planning.plan import Plan
from pfb_faceted.settings import Deconvolving, SaraSettings
from pfb_faceted.solvers.problem import StartAndMask

Mask = Callable[[int], NDArray[np.bool_]]


def start_and_mask_of(settings: Deconvolving, plan: Plan) -> StartAndMask:
    """Open the files, and refuse those that do not fit."""
    start = settings.initial_model if isinstance(settings, SaraSettings) else None
    mask = _mask(settings.mask, plan) if settings.mask else None
    return StartAndMask(
        model_in_bands(start, "--initial-model", plan.coordinates, plan.bands) if start else None,
        _within_beams(mask, plan),
    )


def _within_beams(mask: Mask | None, plan: Plan) -> Mask | None:
    if not isinstance(plan.data_source, MsSource) or not (pointings := plan.data_source.pointings):
        return mask

    @cache
    def packed(band: int) -> NDArray[np.uint8]:
        seen = pointings.seen(plan.grid, plan.bands.centre[band])
        return np.packbits(seen & mask(band) if mask else seen, axis=1)

    return lambda band: np.unpackbits(packed(band), axis=1, count=plan.grid.nx).view(bool)


def model_in_bands(
    name: str, flag: str, coordinates: ImageCoordinates, bands: Bands
) -> Callable[[int], Float32Array]:
    """Between its planes the model is interpolated; beyond them it is the nearest."""
    from pfb_faceted.io.images.plane_search import find_model
    from pfb_faceted.io.images.regridding import model_on

    planes = find_model(name, flag)
    places = _places([plane.frequency for plane in planes], bands, name)
    regridded = lru_cache(2)(lambda index: model_on(coordinates, planes[index]))

    def start(band: int) -> Float32Array:
        lower, share = divmod(float(places[band]), 1)
        model = (1 - share) * regridded(int(lower))
        return model + share * regridded(int(lower) + 1) if share else model

    is_empty = not any(start(band).any() for band in range(len(bands)))
    if is_empty and any((plane.read() > 0).any() for plane in planes):
        raise InputError(f"No flux of {name} lies in the image; check {flag} and the field.")
    return start


def _mask(path: str, plan: Plan) -> Mask:
    """A band takes the plane that is nearest in frequency."""
    from pfb_faceted.io.images.plane_search import find_planes
    from pfb_faceted.io.images.regridding import mask_on, regions_on

    coordinates, nearest = plan.coordinates, np.zeros(len(plan.bands), int)
    if _is_fits(path):
        planes = find_planes(path, "mask")
        nearest = np.rint(_places([plane.frequency for plane in planes], plan.bands, path)).astype(
            int
        )
        read = lru_cache(2)(lambda index: mask_on(coordinates, planes[index]))
    else:
        read = lru_cache(1)(lambda _: regions_on(coordinates, path))
    if not any(read(index).any() for index in set(nearest.tolist())):
        raise InputError(f"{path} leaves no pixel of the image; check --mask and the field.")
    return lambda band: read(int(nearest[band]))


def _is_fits(path: str) -> bool:
    try:
        with open(path, "rb") as file:
            return file.read(8).startswith((b"SIMPLE", b"\x1f\x8b"))
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}); check --mask.") from error


def _places(frequencies: list[float | None], bands: Bands, name: str) -> Float64Array:
    """Return each band's fractional place among a file's planes."""
    count, nband = len(frequencies), len(bands)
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
