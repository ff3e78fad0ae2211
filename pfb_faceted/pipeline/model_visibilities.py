"""A model's visibilities on the rows and channels of a spectral window."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from pfb_faceted.core.column_storage import ColumnStorage, MappedColumnStorage
from pfb_faceted.core.errors import OptionError
from pfb_faceted.core.geometry import (
    LIGHT_SPEED,
    Box,
    Complex64Array,
    Float32Array,
    Float64Array,
    IndexArray,
    PhaseCentre,
)
from pfb_faceted.core.source_list import SourceList
from pfb_faceted.core.threads import Threads
from pfb_faceted.io.images.sky_model import SkyModel
from pfb_faceted.io.images.wsclean_positions import in_frame_of, is_wscleans_image_of
from pfb_faceted.io.instrument.pointings import Pointings
from pfb_faceted.io.ms.rephasing import Rephaser
from pfb_faceted.io.ms.selection import SelectedWindow
from pfb_faceted.operators.measurement.direct_sum import DirectSum, component_blocks
from pfb_faceted.operators.measurement.offset_gridder import gridder_on
from pfb_faceted.pipeline.fitted_sky import Sky
from pfb_faceted.pipeline.model_spectra import RowTerm, conversion_for, terms_in

_ACCURACY = 1e-6
# A spectral window's model visibilities go to a file beside the MS if they need more bytes.
_MOST_IN_MEMORY = 2**30


class _SeenList(NamedTuple):
    """Components, and the selected channels that see them.

    Attributes:
        frequency, beam_frequency: where each channel takes their spectra and the beam, in Hz.
        factors: the (channel, 1) factors on their fluxes.
    """

    sources: SourceList
    channels: IndexArray
    frequency: Float64Array
    beam_frequency: Float64Array
    stokes: str = "I"
    factors: Float64Array | float = 1.0


@dataclass(frozen=True)
class ModelVisibilities:
    """Predicts one Stokes parameter.

    Attributes:
        frame: the centre in whose frame a list's positions are taken.
        beam, interpolate: as the options of those names.
    """

    sky: Sky
    stokes: str
    frame: PhaseCentre
    beam: str | None
    interpolate: bool
    nthreads: int

    def of(self, part: SelectedWindow) -> Complex64Array:
        """Return (selected channel, row) model visibilities in Jy."""
        frequency = part.frequency
        size = part.rows * len(frequency)
        storage = (
            MappedColumnStorage(part.ms.identity, ColumnStorage.batch)
            if 8 * size > _MOST_IN_MEMORY
            else ColumnStorage()
        )
        values = storage.new(size, np.complex64).reshape(len(frequency), -1)
        for span in storage.spans(size):
            values.reshape(-1)[span] = 0
        model, conversion = self.sky.model, None
        if isinstance(model, SkyModel):
            conversion = conversion_for(part, model)
            terms = terms_in(part, model, conversion, interpolate=self.interpolate)
            self._add_planes(values, model, terms, part, storage)
        if lists := list(self._lists(part, conversion.mean if conversion else 1.0)):
            self._add_components(values, lists, part, storage)
        return values

    def _lists(self, part: SelectedWindow, to_model: float) -> Iterator[_SeenList]:
        """Yield the components to sum directly, given the factor to the model's frequencies."""
        model, terms = self.sky.model, self.sky.band_terms
        frequency = part.frequency
        for sources in (model, self.sky.outside):
            if isinstance(sources, SourceList):
                placed = in_frame_of(sources, self.frame, _start_of(part))
                channels = np.arange(len(frequency))
                yield _SeenList(placed, channels, frequency, frequency, self.stokes)
        if not (terms and len(terms.bands) and isinstance(model, SkyModel)):
            return
        frequency = frequency * to_model
        # Components at the edge then follow the same curve through the bands as the planes.
        is_smooth = self.interpolate and self.stokes == "I" and len(model) > 1
        shares = model.shares(frequency, interpolate=is_smooth)
        for band in np.intersect1d(np.flatnonzero(shares.any(axis=1)), terms.bands).tolist():
            own = terms.take(terms.bands == band)
            channels = np.flatnonzero(shares[band])
            # These were fitted under one beam for the whole band, as the pixels were.
            centre = np.full(len(channels), model.frequency(band))
            at = centre if is_smooth else np.clip(frequency[channels], *own.limits[0])
            yield _SeenList(own.sources, channels, at, centre, factors=shares[band, channels, None])

    def _add_components(
        self,
        values: Complex64Array,
        lists: Sequence[_SeenList],
        part: SelectedWindow,
        storage: ColumnStorage,
    ) -> None:
        """Add the lists' direct sums to (selected channel, row) visibilities in Jy."""
        centre = self.frame
        pointings = Pointings(self.beam, [part], centre) if self.beam else None
        uvw, delay, row_pointings = _coordinates(part, centre, pointings, storage)
        threads = Threads(self.nthreads)
        for pointing, seen in product(range(len(pointings) if pointings else 1), lists):
            frequency = part.frequency[seen.channels]
            per_metre = frequency[:, None] / LIGHT_SPEED
            for block in component_blocks(seen.sources):
                flux = seen.factors * block.flux_at(seen.frequency, seen.stokes)
                if pointings:
                    directions = block.directions(centre).T
                    power = pointings.power(pointing, seen.beam_frequency, directions)
                    flux *= np.where(block.is_apparent, 1, power)
                if not flux.any():
                    continue
                direct_sum = DirectSum(block.directions(centre) - [0, 0, 1], block.widths(centre))
                for span in storage.spans(part.rows, max(storage.batch // len(frequency), 1)):
                    rows = span.start + np.flatnonzero(row_pointings[span] == pointing)
                    predicted = direct_sum.of_channels(uvw[rows], frequency, flux, threads)
                    if delay[rows].any():
                        predicted *= np.exp(-2j * np.pi * per_metre * delay[rows])
                    values[np.ix_(seen.channels, rows)] += predicted

    def _add_planes(
        self,
        values: Complex64Array,
        model: SkyModel,
        terms: Iterator[RowTerm],
        part: SelectedWindow,
        storage: ColumnStorage,
    ) -> None:
        """Add a model cube's transform to (selected channel, row) visibilities in Jy.

        All the channels that use a model plane are degridded together, which saves most FFTs.
        """
        if self.beam and any(model.shift):
            raise OptionError("The model's reference pixel is not its middle; leave out --beam.")
        frequency = part.frequency
        centre = centre_for(model, part)
        pointings = Pointings(self.beam, [part], centre) if self.beam else None
        uvw, delay, row_pointings = _coordinates(part, centre, pointings, storage)
        grid = model.coordinates.grid
        for plane, channels, factors, own in terms:
            if not len(channels):
                continue
            per_metre = frequency[channels, None] / LIGHT_SPEED
            beam_frequency = own or float(frequency.mean())
            for rows in storage.spans(part.rows, max(storage.batch // len(channels), 1)):
                points = per_metre[..., None] * uvw[rows]
                predicted = np.zeros(points.shape[:2], np.complex64)
                for pointing in np.unique(row_pointings[rows]).tolist():
                    if pointings:
                        box, gain = pointings.beam(pointing, grid, beam_frequency)
                    else:
                        box = grid.box
                        gain = np.ones(1, "f4")
                    apparent_sky = gain * box.view(plane, grid.box)
                    in_pointing = row_pointings[rows] == pointing
                    predicted[:, in_pointing] = self._degrid(
                        model, box, apparent_sky, points[:, in_pointing]
                    )
                if delay[rows].any():
                    predicted *= np.exp(-2j * np.pi * per_metre * delay[rows])
                values[channels, rows] += factors(rows).astype(np.float32) * predicted

    def _degrid(
        self, model: SkyModel, box: Box, sky: Float32Array, points: Float64Array
    ) -> Complex64Array:
        if not sky.any():
            return np.zeros(points.shape[:2], np.complex64)
        uvw = points.reshape(-1, 3)
        grid = model.coordinates.grid
        gridder = gridder_on(grid, box, uvw, self.nthreads, model.shift)
        return gridder.forward(sky, _ACCURACY).reshape(points.shape[:2])


def centre_for(model: SkyModel, part: SelectedWindow) -> PhaseCentre:
    """Return the model's phase centre, or the field's if the model is about that.

    A header cannot name every frame, so the same numbers mean the same centre.
    """
    own = part.ms.phase_centre(part.groups[0].field)
    is_same = own.separation(model.coordinates.centre) < 1e-5 * model.coordinates.grid.cell + 1e-14
    if is_same or is_wscleans_image_of(model.header, own, _start_of(part)):
        return own
    return model.coordinates.centre


def _start_of(part: SelectedWindow) -> float:
    """Return the first time in seconds since MJD 0, if the centre's frame needs it."""
    if part.ms.phase_centre(part.groups[0].field).frame != "B1950":
        return 0.0
    return float(part.ms.timesteps[0])


def _coordinates(
    part: SelectedWindow, centre: PhaseCentre, pointings: Pointings | None, storage: ColumnStorage
) -> tuple[Float64Array, Float64Array, IndexArray]:
    """Return each row's UVW about `centre`, its delay from there in metres, and its pointing."""
    rephaser = Rephaser(part, centre)
    first = 0
    uvw = storage.new(part.rows, (np.float64, 3))
    delays = storage.new(part.rows, np.float64)
    numbers = storage.new(part.rows, np.int32)
    columns = ["UVW", "FIELD_ID", "ANTENNA1", "ANTENNA2"]
    for chunk in part.ms.chunks(part.groups, columns, np.arange(1)):
        rows = slice(first, first + len(chunk["UVW"]))
        delay = rephaser.turn(chunk)
        uvw[rows] = np.nan_to_num(chunk["UVW"], posinf=0, neginf=0)
        numbers[rows] = pointings.numbers(part, chunk) if pointings else 0
        delays[rows] = 0 if delay is None else delay
        first = rows.stop
    return uvw, delays, numbers
