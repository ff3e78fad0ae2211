"""`--spectral-terms`: a model with smooth spectra, which leaves a line in the residual."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.geometry import Float32Array, IndexArray
from pfb_faceted.core.source_list import SourceList
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.operators.measurement.choose import gridder_of
from pfb_faceted.operators.restoration.smooth_spectra import SmoothSpectra, SpectralFit
from pfb_faceted.operators.restoration.weight_grid import WeightGrid
from pfb_faceted.planning.plan import Plan
from pfb_faceted.settings import SaraSettings
from pfb_faceted.solvers.hypersara.in_band_spectra import slope_visibilities
from pfb_faceted.solvers.problem import BandResult

# The pixels' values in all the bands are exchanged and fitted in pieces of about this size.
_PIECE = 2**22


@dataclass(frozen=True)
class _HeldBand:
    """A solved band, of whose planes only the pixels with flux are kept, in the problem's units.

    Attributes:
        fit: with its residual, and without its planes.
        weight: the sum of its imaging weights.
        places: the (pixel,) ascending flat indices.
        model, centred, slope: the (pixel,) values of those of `BandResult`.
    """

    visibilities: Visibilities
    fit: BandResult
    weight: float
    places: IndexArray
    model: Float32Array
    centred: Float32Array
    slope: Float32Array


class SmoothModel:
    """Holds back the bands of one Stokes parameter until all are solved, and fits each pixel."""

    def __init__(self, plan: Plan, settings: SaraSettings) -> None:
        self._plan = plan
        self._settings = settings
        self._held: dict[int, _HeldBand] = {}

    def hold(
        self, band: int, visibilities: Visibilities, fit: BandResult, cells: WeightGrid
    ) -> None:
        """Keep a band's fit, which has its residual. Collective over the band's ranks."""
        natural = visibilities.weight
        weight = visibilities.total(lambda at: natural[at] * cells.factors(visibilities.uvw[at]))
        centred = fit.model if fit.centred_model is None else fit.centred_model
        slope = np.zeros_like(fit.model) if fit.slope is None else fit.slope
        places = np.flatnonzero((fit.model != 0) | (slope != 0))
        self._held[band] = _HeldBand(
            visibilities,
            replace(fit, model=np.zeros(0, "f4"), slope=None, centred_model=None),
            visibilities.weight_unit * weight,
            places,
            *(plane.ravel()[places] for plane in (fit.model, centred, slope)),
        )

    def fit(self, world: Communicator) -> None:
        """Fit the spectra of the pixels that have flux in any band. Collective."""
        settings = self._settings
        centres = self._plan.bands.centre
        own = {band: e for band, e in self._held.items() if e.visibilities.band_comm.is_root}
        weights = world.sum(
            [own[band].weight if band in own else 0 for band in range(len(centres))]
        )
        self._fit = SpectralFit(
            centres,
            weights,
            settings.spectral_terms or 1,
            settings.spectral_groups,
            settings.log_spectra,
        )
        places = np.concatenate([np.zeros(0, np.intp), *(each.places for each in own.values())])
        self._pixels = np.unique(world.concatenate(np.unique(places)))
        pieces = []
        for pixels in np.array_split(self._pixels, 1 + len(self._pixels) * len(centres) // _PIECE):
            values = np.zeros((len(pixels), len(centres)))
            for band, held in own.items() if len(pixels) else ():
                within = slice(*held.places.searchsorted([pixels[0], pixels[-1] + 1]))
                at = pixels.searchsorted(held.places[within])
                values[at, band] = held.visibilities.unit * held.centred[within]
            pieces.append(self._fit.of(world.sum(values), float(centres.mean())))
        self._spectra = SmoothSpectra(
            np.concatenate([each.terms for each in pieces]),
            np.concatenate([each.is_logarithmic for each in pieces]),
            pieces[0].reference,
        )

    def planes(self, band: int) -> tuple[Float32Array, Float32Array]:
        """Return a band's fitted (y, x) model and its derivative by ln ν, in Jy/pixel."""
        planes = np.zeros((2, *self._plan.grid.shape), np.float32)
        planes.reshape(2, -1)[:, self._pixels] = self._spectra.at(self._plan.bands.centre[band])
        return planes[0], planes[1]

    def bands(self, nthreads: int) -> Iterator[tuple[int, Visibilities, BandResult]]:
        """Give up this rank's bands in order, each with the fitted model and its residual."""
        for band in sorted(self._held):
            held = self._held.pop(band)
            visibilities = held.visibilities
            centred, slope = (each / np.float32(visibilities.unit) for each in self.planes(band))
            # The visibilities' offsets in frequency are from their mean, not from the centre.
            ratio = np.float32(np.exp(-visibilities.centre_shift))
            lost = -(centred + (ratio - 1) * slope)
            lost.ravel()[held.places] += held.model
            gridder = gridder_of(self._plan.grid, visibilities, nthreads)
            changes = [gridder.forward(lost)]
            if visibilities.channel_offsets is not None:
                lost = -ratio * slope
                lost.ravel()[held.places] += held.slope
                changes.append(slope_visibilities(visibilities, gridder, lost, gridder.accuracy))
            residual = held.fit.residual
            assert residual is not None
            for at in visibilities.spans():
                residual[at] += sum(change[at] for change in changes)
            yield band, visibilities, replace(held.fit, model=centred, slope=slope)

    def listed(self, sources: SourceList) -> SourceList:
        """Return a run's list with the spectra in the image fitted as the pixels' are."""
        if not len(sources):
            return sources
        inside = sources.take(np.flatnonzero(~sources.is_outside))
        reference = float(sources.reference_frequency[0])
        spectra = self._fit.of(inside.flux_at(self._fit.frequency).T, reference)
        # A list's logarithms are decimal.
        bases = np.where(spectra.is_logarithmic, np.log(10), 1)[:, None]
        inside = replace(
            inside,
            flux=spectra.terms[:, 0],
            spectral_terms=spectra.terms[:, 1:] * bases ** np.arange(spectra.terms.shape[1] - 1),
            is_logarithmic=spectra.is_logarithmic,
        )
        return SourceList.joined([inside, sources.take(np.flatnonzero(sources.is_outside))])
