"""From what the model images lack of each plane's sky to the rows of a run's tables."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pfb_faceted.core.band_terms import ORDERS, BandTerms, PixelTerms
from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.core.stokes import STOKES
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.pipeline.source_places import outside_name, placed
from pfb_faceted.planning.plan import Plan
from pfb_faceted.sky.sky import Sky
from pfb_faceted.solvers.problem import BandResult


class PlaneTerms(NamedTuple):
    """A plane's pixels and components, as the true sky in Jy. The sources outside stay as fitted.

    Attributes:
        frequencies: ν̄, and the lowest and the highest of the data, in Hz.
        components: (component, 6 + ORDERS) whether it is outside, its shape and its polynomial.
        pixels: the (pixel,) flat indices and values of each power that has any.
    """

    frequencies: Float64Array
    components: Float64Array
    pixels: dict[int, tuple[np.ndarray, np.ndarray]]


def plane_terms(band: Visibilities, fit: BandResult, noise: float) -> PlaneTerms:
    """Return what a band's images lack of its fit. Collective over the band communicator.

    Args:
        noise: that of the band's images, in the band's unit.
    """
    offsets = _offset_limits(band)
    sky = _with_centring(band, fit, noise, float(np.abs(offsets).max()))
    direct = sky.components
    sensitivity = band.effects.sensitivity if band.effects else None

    def in_jansky(gains: np.ndarray) -> Float64Array:
        return band.unit / np.where(gains > 0, gains, np.inf).astype(float)

    gains = np.ones(len(direct))
    if sensitivity is not None:
        at = direct.positions.T
        gains = ndimage.map_coordinates(sensitivity, at, order=1, mode="nearest")
    terms = direct.padded_terms(ORDERS)[:, 0]
    terms *= in_jansky(np.where(direct.is_outside, 1, gains))[:, None]
    components = np.column_stack([direct.is_outside, direct.shapes, terms])
    pixels = {}
    for power in range(ORDERS):
        places, values = sky.pixels_of(power)
        if len(places):
            gains = np.ones(1) if sensitivity is None else sensitivity.ravel()[places]
            pixels[power] = places.copy(), (values * in_jansky(gains)).astype(np.float32)
    frequencies = band.mean_frequency * np.append(1, 1 + offsets)
    return PlaneTerms(frequencies, components[terms.any(axis=1)], pixels)


def _with_centring(band: Visibilities, fit: BandResult, noise: float, reach: float) -> Sky:
    """Return the sky, with what is lost as the model is carried to the band's centre.

    Args:
        reach: the greatest |ν / ν̄ - 1|.
    """
    sky = fit.sky
    if fit.centred_model is None:
        return sky
    lost = sky.model - fit.centred_model
    if (slope := sky.slope) is None:
        return sky.with_pixels(lost, [1], noise)
    # A prediction takes the slope by ν / centre - 1, which is stretch + (1 + stretch) (ν / ν̄ - 1).
    stretch = np.float32(np.expm1(-band.centre_shift))
    sky = sky.with_pixels(lost - stretch * slope, [1], noise)
    return sky.with_pixels(-stretch * slope, [0, 1], noise / (reach or 1))


def _offset_limits(band: Visibilities) -> Float64Array:
    """Return the least and the greatest ν / ν̄ - 1. Collective over the band communicator."""
    offsets = band.channel_offsets
    if offsets is None:
        return np.zeros(2)
    least = min((float(offsets[at].min()) for at in band.spans()), default=0.0)
    greatest = max((float(offsets[at].max()) for at in band.spans()), default=0.0)
    return np.array([band.band_comm.gather(least).min(), band.band_comm.gather(greatest).max()])


def gathered(
    planes: Mapping[tuple[str, int], PlaneTerms], plan: Plan, world: Communicator
) -> tuple[BandTerms, list[PixelTerms]]:
    """Return the rows of all ranks, given this one's by parameter and band. Collective."""
    components, heads = [np.zeros(0)], [np.zeros(0)]
    places, values = [np.zeros(0, np.int64)], [np.zeros(0, np.float32)]
    for (stokes, band), own in planes.items():
        head = [STOKES.index(stokes), band, *own.frequencies]
        rows = np.hstack([np.tile(head, (len(own.components), 1)), own.components])
        components.append(rows.ravel())
        for power, (at, terms) in own.pixels.items():
            heads.append(np.array([*head, power, len(at)]))
            places.append(at)
            values.append(terms)

    def joined(pieces: Sequence[np.ndarray]) -> np.ndarray:
        return world.concatenate(np.concatenate(pieces))

    rows = joined(heads).reshape(-1, 7)
    ends = np.cumsum(rows[:, 6]).astype(int)
    arrays = (np.split(joined(each), ends)[:-1] for each in (places, values))
    pixels = [
        PixelTerms(STOKES[int(stokes)], int(band), int(power), frequency, (low, high), at, terms)
        for (stokes, band, frequency, low, high, power, _), at, terms in zip(
            rows.tolist(), *arrays, strict=True
        )
    ]
    pixels.sort(key=lambda each: each[:3])
    return _band_terms(joined(components).reshape(-1, 11 + ORDERS), plan), pixels


def _band_terms(rows: Float64Array, plan: Plan) -> BandTerms:
    rows = rows[np.lexsort((rows[:, 1], rows[:, 0]))]
    columns = np.split(rows, np.cumsum([1, 1, 1, 2, 1, 5]), axis=1)
    stokes, bands, reference, limits, outside, shapes, polynomials = columns
    names = [f"{outside_name(plan)}1" if each else "c1" for each in outside.ravel()]
    sources = placed(names, shapes, polynomials, plan, reference.ravel())
    return BandTerms(sources, stokes.ravel().astype(int), bands.ravel().astype(int), limits)
