"""Which planes of a model cube each channel and row of a spectral window sees.

This undoes what imaging did to the frequencies: the conversion to the model's spectral frame, and
the resampling onto its bands.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pfb_faceted.core.channels import TOLERATED_SHIFT, ChannelAxis, covered_share
from pfb_faceted.core.geometry import Float64Array, IndexArray
from pfb_faceted.io.images.fits_reader import FrequencyFrame
from pfb_faceted.io.images.sky_model import SkyModel
from pfb_faceted.io.ms.row_blocks import read_rows
from pfb_faceted.io.ms.selection import SelectedWindow
from pfb_faceted.io.ms.spectral_frames import FrameConversion
from pfb_faceted.pipeline.file_frames import conversion_to
from pfb_faceted.sky.sky import Sky
from pfb_faceted.sky.stokes_sky import Layer


def _conversion(part: SelectedWindow, model: SkyModel) -> FrameConversion | None:
    return conversion_to(FrequencyFrame.of(model.header), part) if model.bands else None


def to_model(part: SelectedWindow, model: SkyModel) -> float:
    """Return the mean factor that takes a part's frequencies to those of a model's bands."""
    conversion = _conversion(part, model)
    return conversion.mean if conversion else 1.0


def layers_in(
    part: SelectedWindow, model: SkyModel, stokes: str, *, interpolate: bool
) -> Iterator[Layer]:
    """Yield the images whose sum is one parameter's sky in each selected channel and row."""
    conversion = _conversion(part, model)
    bands = model.bands
    drift = conversion.greatest - conversion.least if conversion else 0.0
    if bands and (
        model.coordinates.is_resampled
        or drift > TOLERATED_SHIFT * np.median(bands.width / bands.centre)
    ):
        yield from _resampled(part, model, stokes, conversion)
        return
    frequency = part.frequency * (conversion.mean if conversion else 1)
    for image, factors, own in model.terms(frequency, interpolate=interpolate):
        if len(channels := np.flatnonzero(factors)):
            at = np.array([own or part.frequency.mean()])
            in_rows = partial(_in_every_row, factors[channels])
            yield Layer(Sky({0: image}), stokes, channels, at, in_rows)


def _in_every_row(factors: Float64Array, _rows: slice) -> Float64Array:
    return factors[:, None]


def _resampled(
    part: SelectedWindow, model: SkyModel, stokes: str, conversion: FrameConversion | None
) -> Iterator[Layer]:
    """Give each channel the mean of the model across it. The outer planes go on for ever."""
    bands = model.bands
    assert bands
    row_factors = np.ones(part.rows)
    if conversion:
        row_factors = np.concatenate(list(map(conversion.of_rows, read_rows(part, np.arange(1)))))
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
            yield Layer(
                Sky({0: model.plane(index)}), stokes, channels, bands.centre[[index]], factors
            )
