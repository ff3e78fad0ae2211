"""`--initial-model` and `--mask`, on the grid and bands of a plan."""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.errors import InputError
from pfb_faceted.geometry import Bands, Double, Single
from pfb_faceted.io.fits_header import Frame
from pfb_faceted.solvers.problem import Guide
from pfb_faceted.workers.plan import Plan
from pfb_faceted.workers.settings import Deconvolving, SaraSettings
from pfb_faceted.workers.supply import SetSupply

Mask = Callable[[int], NDArray[np.bool_]]


def guide_of(settings: Deconvolving, plan: Plan) -> Guide:
    """Open the files, and refuse those that do not fit."""
    start = settings.initial_model if isinstance(settings, SaraSettings) else None
    mask = _mask(settings.mask, plan) if settings.mask else None
    return Guide(
        model_in_bands(start, "--initial-model", plan.frame, plan.bands) if start else None,
        _within_beams(mask, plan),
    )


def _within_beams(mask: Mask | None, plan: Plan) -> Mask | None:
    if not isinstance(plan.supply, SetSupply) or not (pointings := plan.supply.pointings):
        return mask

    @cache
    def packed(band: int) -> NDArray[np.uint8]:
        seen = pointings.seen(plan.grid, plan.bands.centre[band])
        return np.packbits(seen & mask(band) if mask else seen, axis=1)

    return lambda band: np.unpackbits(packed(band), axis=1, count=plan.grid.nx).view(bool)


def model_in_bands(name: str, flag: str, frame: Frame, bands: Bands) -> Callable[[int], Single]:
    """Between its planes the model is interpolated; beyond them it is the nearest."""
    from pfb_faceted.io.fits_series import find_model
    from pfb_faceted.io.regridding import model_on

    planes = find_model(name, flag)
    places = _places([plane.frequency for plane in planes], bands, name)
    regridded = lru_cache(2)(lambda index: model_on(frame, planes[index]))

    def start(band: int) -> Single:
        lower, share = divmod(float(places[band]), 1)
        model = (1 - share) * regridded(int(lower))
        return model + share * regridded(int(lower) + 1) if share else model

    is_empty = not any(start(band).any() for band in range(len(bands)))
    if is_empty and any((plane.read() > 0).any() for plane in planes):
        raise InputError(f"No flux of {name} lies in the image; check {flag} and the field.")
    return start


def _mask(path: str, plan: Plan) -> Mask:
    """A band takes the plane that is nearest in frequency."""
    from pfb_faceted.io.fits_series import find_planes
    from pfb_faceted.io.regridding import mask_on, regions_on

    frame, nearest = plan.frame, np.zeros(len(plan.bands), int)
    if _is_fits(path):
        planes = find_planes(path, "mask")
        nearest = np.rint(_places([plane.frequency for plane in planes], plan.bands, path)).astype(
            int
        )
        read = lru_cache(2)(lambda index: mask_on(frame, planes[index]))
    else:
        read = lru_cache(1)(lambda _: regions_on(frame, path))
    if not any(read(index).any() for index in set(nearest.tolist())):
        raise InputError(f"{path} leaves no pixel of the image; check --mask and the field.")
    return lambda band: read(int(nearest[band]))


def _is_fits(path: str) -> bool:
    try:
        with open(path, "rb") as file:
            return file.read(8).startswith((b"SIMPLE", b"\x1f\x8b"))
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error.strerror}); check --mask.") from error


def _places(frequencies: list[float | None], bands: Bands, name: str) -> Double:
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
