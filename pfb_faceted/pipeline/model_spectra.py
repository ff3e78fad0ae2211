"""Which planes of a model cube each channel and row of a spectral window sees.

This undoes what imaging did to the frequencies: the conversion to the model's spectral frame, and
the resampling onto its bands.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from pfb_faceted.core.channels import TOLERATED_SHIFT, ChannelAxis, covered_share
from pfb_faceted.core.geometry import Float32Array, Float64Array, IndexArray
from pfb_faceted.io.images.fits_reader import FrequencyFrame
from pfb_faceted.io.images.sky_model import SkyModel
from pfb_faceted.io.ms.selection import SelectedWindow
from pfb_faceted.io.ms.spectral_frames import FRAME_COLUMNS, FrameConversion
from pfb_faceted.pipeline.file_frames import conversion_to


class RowTerm(NamedTuple):
    """A (y, x) image in Jy/pixel, and where it is seen.

    Attributes:
        channels: indices into the part's selected channels.
        factors: returns its (channel, row or 1) factors in some of the part's rows.
        frequency: its own in Hz, if that is known.
    """

    image: Float32Array
    channels: IndexArray
    factors: Callable[[slice], Float64Array]
    frequency: float | None


def conversion_for(part: SelectedWindow, model: SkyModel) -> FrameConversion | None:
    """Return what takes a part's frequencies to those of a model with several bands."""
    return conversion_to(FrequencyFrame.of(model.header), part) if model.bands else None


def terms_in(
    part: SelectedWindow, model: SkyModel, conversion: FrameConversion | None, *, interpolate: bool
) -> Iterator[RowTerm]:
    """Yield the images whose sum is the sky of each selected channel and row."""
    bands = model.bands
    drift = conversion.greatest - conversion.least if conversion else 0.0
    if bands and (
        model.coordinates.is_resampled
        or drift > TOLERATED_SHIFT * np.median(bands.width / bands.centre)
    ):
        yield from _resampled(part, model, bands, conversion)
        return
    frequency = part.frequency * (conversion.mean if conversion else 1)
    for image, factors, own in model.terms(frequency, interpolate=interpolate):
        channels = np.flatnonzero(factors)
        yield RowTerm(image, channels, partial(_in_every_row, factors[channels]), own)


def _in_every_row(factors: Float64Array, _rows: slice) -> Float64Array:
    return factors[:, None]


def _resampled(
    part: SelectedWindow, model: SkyModel, bands: ChannelAxis, conversion: FrameConversion | None
) -> Iterator[RowTerm]:
    """Give each channel the mean of the model across it. The outer planes go on for ever."""
    row_factors = np.ones(part.rows)
    if conversion:
        chunks = part.ms.chunks(part.groups, FRAME_COLUMNS, np.arange(1))
        row_factors = np.concatenate([conversion.factors(chunk) for chunk in chunks])
    own = ChannelAxis(part.frequency, part.window.spacing[part.chosen])
    edges = np.concatenate([[0], (bands.high[:-1] + bands.low[1:]) / 2, [np.inf]])
    highest = own.high * row_factors.max()
    lowest = own.low * row_factors.min()

    def shares(index: int, channels: IndexArray, rows: slice) -> Float64Array:
        centre = np.outer(own.centre[channels], row_factors[rows])
        return covered_share(centre, own.width[channels, None], edges[index], edges[index + 1])

    for index in range(len(model)):
        channels = np.flatnonzero((highest > edges[index]) & (lowest < edges[index + 1]))
        if len(channels):
            factors = partial(shares, index, channels)
            yield RowTerm(model.plane(index), channels, factors, model.frequency(index))
