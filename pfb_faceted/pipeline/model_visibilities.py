"""From a model's files and the rows of a spectral window to the arguments of `predict`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfb_faceted.core.column_storage import ColumnStorage, MappedColumnStorage
from pfb_faceted.core.geometry import Bands, Float64Array, IndexArray, PhaseCentre
from pfb_faceted.core.groups import Column
from pfb_faceted.core.rows import Rows
from pfb_faceted.core.source_list import SourceList
from pfb_faceted.io.images.sky_model import SkyModel
from pfb_faceted.io.images.wsclean_positions import in_frame_of, is_wscleans_image_of
from pfb_faceted.io.ms.rephasing import rotation
from pfb_faceted.io.ms.row_blocks import read_rows
from pfb_faceted.io.ms.selection import SelectedWindow
from pfb_faceted.jones.chain import Chain
from pfb_faceted.operators.measurement.direct_sum import component_blocks
from pfb_faceted.operators.measurement.predict import predict
from pfb_faceted.pipeline.fitted_sky import ModelFiles
from pfb_faceted.pipeline.model_spectra import layers_in, to_model
from pfb_faceted.sky.components import Components
from pfb_faceted.sky.sky import Sky
from pfb_faceted.sky.stokes_sky import Layer, StokesSky

_ACCURACY = 1e-6
# A spectral window's rows and model visibilities go to files beside the MS if they need more bytes.
_MOST_IN_MEMORY = 2**30
_ROW_BYTES = 72
_PAIRS = ("antennas", "feeds")


@dataclass(frozen=True)
class ModelVisibilities:
    """Predicts a model in all its Stokes parameters.

    Attributes:
        files: each parameter's. A source list is the same in all.
        frame: the centre in whose frame a list's positions are taken.
        interpolate: as the option of that name.
    """

    files: Mapping[str, ModelFiles]
    frame: PhaseCentre
    interpolate: bool
    nthreads: int

    @property
    def _model(self) -> SkyModel | SourceList:
        return next(iter(self.files.values())).model

    def centre(self, part: SelectedWindow) -> PhaseCentre:
        """Return the centre about which a part is predicted."""
        return centre_for(self._model, part) if isinstance(self._model, SkyModel) else self.frame

    def bands(self, parts: list[SelectedWindow], *, is_run: bool) -> Bands:
        """Return a band for each channel, whose centre is where imaging took its gains."""
        model = self._model
        centres = frequency = np.concatenate([part.frequency for part in parts])
        if isinstance(model, SkyModel) and (is_run or len(model) > 1) and model.frequency(0):
            seen = np.concatenate([part.frequency * to_model(part, model) for part in parts])
            planes = model.shares(seen, interpolate=False).argmax(axis=0)
            centres = np.array([model.frequency(plane) for plane in planes])
        order = np.argsort(frequency)
        return Bands(centres[order], 0 * frequency, frequency[order])

    def of(self, part: SelectedWindow, chain: Chain) -> Column:
        """Return what `predict` does, for a part's selected rows and channels."""
        model, stokes = self._model, "".join(self.files)
        size = part.rows * (8 * len(stokes) * len(part.frequency) + _ROW_BYTES)
        storage = ColumnStorage()
        if size > _MOST_IN_MEMORY:
            storage = MappedColumnStorage(part.ms.identity, ColumnStorage.batch)
        if isinstance(model, SkyModel):
            sky = StokesSky(stokes, self._layers(part), model.coordinates.grid, model.shift)
        else:
            sky = StokesSky(stokes, self._listed(part, model, stokes))
        rows = _all_rows(part, self.centre(part), storage)
        return predict(sky, rows, chain, _ACCURACY, self.nthreads, storage)

    def _layers(self, part: SelectedWindow) -> Iterator[Layer]:
        for stokes, (model, outside, terms) in self.files.items():
            assert isinstance(model, SkyModel)
            yield from layers_in(part, model, stokes, interpolate=self.interpolate)
            if outside:
                yield from self._listed(part, outside, stokes)
            if not (terms and len(terms.bands)):
                continue
            frequency = part.frequency * to_model(part, model)
            # Components at the edge then follow the same curve through the bands as the planes.
            is_smooth = self.interpolate and stokes == "I" and len(model) > 1
            shares = model.shares(frequency, interpolate=is_smooth)
            for band in np.intersect1d(np.flatnonzero(shares.any(axis=1)), terms.bands).tolist():
                own = terms.take(terms.bands == band)
                channels = np.flatnonzero(shares[band])
                # These were fitted under one beam for the whole band, as the pixels were.
                centre = np.full(len(channels), model.frequency(band))
                at = centre if is_smooth else np.clip(frequency[channels], *own.limits[0])
                for block in component_blocks(own.sources):
                    fluxes = shares[band, channels, None] * block.flux_at(at)
                    yield self._layer(part, block, fluxes, stokes, channels, centre)

    def _listed(self, part: SelectedWindow, sources: SourceList, stokes: str) -> Iterator[Layer]:
        frequency = part.frequency
        for block in component_blocks(in_frame_of(sources, self.frame, _start_of(part))):
            fluxes = np.vstack([block.flux_at(frequency, each) for each in stokes])
            yield self._layer(part, block, fluxes, stokes, np.arange(len(frequency)), frequency)

    def _layer(
        self,
        part: SelectedWindow,
        sources: SourceList,
        fluxes: Float64Array,
        stokes: str,
        channels: IndexArray,
        beam_frequency: Float64Array,
    ) -> Layer:
        """Return the layer of some sources, given their (parameter · channel, component) Jy."""
        vectors = np.array([sources.directions(self.frame), *sources.widths(self.frame)])
        if (centre := self.centre(part)) != self.frame:
            vectors = vectors @ rotation(centre, self.frame).T
        sky = Sky(components=Components.on_sphere(vectors, fluxes.T, sources.is_outside))
        return Layer(sky, stokes, channels, beam_frequency, is_apparent=sources.is_apparent)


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


def _all_rows(part: SelectedWindow, centre: PhaseCentre, storage: ColumnStorage) -> Rows:
    """Return a part's rows as one block about `centre`, without their values."""
    columns: dict[str, Any] = {}
    first = 0
    for rows in read_rows(part, np.arange(1), centre):
        for name in ("time", "antennas", "feeds", "field", "scan", "uvw", "delay"):
            if (own := getattr(rows, name)) is not None:
                own = own.T if name in _PAIRS else np.nan_to_num(own, posinf=0, neginf=0)
                if name not in columns:
                    columns[name] = storage.new(part.rows, (own.dtype, own.shape[1:]))
                columns[name][first : first + len(rows)] = own
        first += len(rows)
    columns |= {name: columns[name].T for name in _PAIRS}
    window = part.window
    if window.chosen_correlation:
        # It stands for Stokes I.
        names = ["I" if e == window.chosen_correlation else "none" for e in window.correlations]
        columns["correlations"] = tuple(names)
    channels = np.flatnonzero(part.chosen)
    return replace(rows, channels=channels, frequency=part.frequency, numbers=None, **columns)
