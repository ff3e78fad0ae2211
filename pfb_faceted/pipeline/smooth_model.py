"""`--spectral-terms`: a model with smooth spectra, which leaves a line in the residual."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial

from pfb_faceted.core.band_terms import ORDERS
from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.geometry import Float32Array, Float64Array, ImageGrid, IndexArray
from pfb_faceted.core.source_list import SourceList
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.operators.measurement.gridder import ACCURACY
from pfb_faceted.operators.measurement.operator import operator_of
from pfb_faceted.operators.restoration.smooth_spectra import SmoothSpectra, SpectralFit
from pfb_faceted.operators.restoration.weight_grid import WeightGrid
from pfb_faceted.planning.plan import Plan
from pfb_faceted.settings import SaraSettings
from pfb_faceted.sky.components import Components
from pfb_faceted.sky.sky import Sky
from pfb_faceted.solvers.problem import BandResult

# The values in all the bands are exchanged and fitted in pieces of about this size.
_PIECE = 2**22
# The ascending (place,) indices of pixels or components, and their values in one band.
_Values = tuple[IndexArray, np.ndarray]


def _sparse(plane: np.ndarray | None) -> _Values:
    values = np.zeros(0, np.float32) if plane is None else plane.ravel()
    places = np.flatnonzero(values)
    return places, values[places]


def _dense(sparse: _Values, grid: ImageGrid) -> Float32Array:
    plane = np.zeros(grid.shape, np.float32)
    plane.ravel()[sparse[0]] = sparse[1]
    return plane


class _Fitted:
    """The spectra of the places that have flux in any band. Construction is collective.

    Args:
        own: the values in Jy of the bands that this rank writes.
    """

    def __init__(self, own: Mapping[int, _Values], fit: SpectralFit, world: Communicator) -> None:
        nband = len(fit.frequency)
        reference = float(fit.frequency.mean())
        places = np.concatenate([np.zeros(0, np.intp), *(each for each, _ in own.values())])
        self._places = np.unique(world.concatenate(np.unique(places)))
        pieces = []
        for some in np.array_split(self._places, 1 + len(self._places) * nband // _PIECE):
            table = np.zeros((len(some), nband))
            for band, (places, values) in own.items() if len(some) else ():
                within = slice(*places.searchsorted([some[0], some[-1] + 1]))
                table[some.searchsorted(places[within]), band] = values[within]
            pieces.append(fit.of(world.sum(table), reference))
        self._spectra = SmoothSpectra(
            np.concatenate([each.terms for each in pieces]),
            np.concatenate([each.is_logarithmic for each in pieces]),
            reference,
        )

    def at(self, frequency: float, shape: tuple[int, ...], unit: float = 1.0) -> Float32Array:
        """Return the (2, *shape) values and their derivatives by ln ν, in `unit` Jy."""
        both = np.zeros((2, *shape), np.float32)
        both.reshape(2, -1)[:, self._places] = np.divide(self._spectra.at(frequency), unit)
        return both


@dataclass(frozen=True)
class _HeldBand:
    """A solved band, of whose planes only the pixels with flux are kept, in the problem's units.

    Attributes:
        fit: with its residual, and without its images.
        weight: the sum of its imaging weights.
        model, slope, centred: those of `BandResult`.
    """

    visibilities: Visibilities
    fit: BandResult
    weight: float
    model: _Values
    slope: _Values
    centred: _Values

    def cut_pixels(self, grid: ImageGrid) -> _Values:
        """Return the sky's further pixels at the band's centre."""
        plane = np.zeros(grid.shape, np.float32)
        for power in range(ORDERS):
            places, values = self.fit.sky.pixels_of(power)
            plane.ravel()[places] += values * np.expm1(self.visibilities.centre_shift) ** power
        return _sparse(plane)

    def edge_fluxes(self, shapes: Float64Array) -> _Values:
        """Return those of the sky's components, by their place in (component, 5) shapes."""
        direct = self.fit.sky.components
        fluxes = polynomial.polyval(np.expm1(self.visibilities.centre_shift), direct.terms[:, 0].T)
        return _sparse((shapes[:, None] == direct.shapes).all(axis=2) @ fluxes)


class SmoothModel:
    """Holds back the bands of one Stokes parameter until all are solved, and fits each pixel.

    What they lack is fitted too, so that a source at the edge or under a mask keeps its line. The
    sources outside the image stay as they are.
    """

    def __init__(self, plan: Plan, settings: SaraSettings) -> None:
        self._grid = plan.grid
        self._centres = plan.bands.centre
        self._settings = settings
        self._held: dict[int, _HeldBand] = {}

    def hold(
        self, band: int, visibilities: Visibilities, fit: BandResult, cells: WeightGrid
    ) -> None:
        """Keep a band's fit, which has its residual. Collective over the band's ranks."""
        natural = visibilities.weight
        weight = visibilities.total(lambda at: natural[at] * cells.factors(visibilities.uvw[at]))
        model = _sparse(fit.sky.model)
        self._held[band] = _HeldBand(
            visibilities,
            replace(fit, sky=replace(fit.sky, images={}), centred_model=None),
            visibilities.weight_unit * weight,
            model,
            _sparse(fit.sky.slope),
            model if fit.centred_model is None else _sparse(fit.centred_model),
        )

    def fit(self, world: Communicator) -> None:
        """Fit the spectra, once every band is held. Collective."""
        settings = self._settings
        own = {band: e for band, e in self._held.items() if e.visibilities.band_comm.is_root}
        weights = [own[band].weight if band in own else 0 for band in range(len(self._centres))]
        self._fit = SpectralFit(
            self._centres,
            world.sum(weights),
            settings.spectral_terms or 1,
            settings.spectral_groups,
            settings.log_spectra,
        )
        tables = [Sky().components, *(each.fit.sky.components for each in own.values())]
        shapes = np.concatenate([each.shapes[~each.is_outside].ravel() for each in tables])
        self._shapes = np.unique(world.concatenate(shapes).reshape(-1, 5), axis=0)

        def fitted(values_of: Callable[[_HeldBand], _Values]) -> _Fitted:
            in_jansky = {}
            for band, held in own.items():
                places, values = values_of(held)
                in_jansky[band] = places, held.visibilities.unit * values
            return _Fitted(in_jansky, self._fit, world)

        self._pixels = fitted(lambda held: held.centred)
        self._cut_pixels = fitted(lambda held: held.cut_pixels(self._grid))
        self._edge_fluxes = fitted(lambda held: held.edge_fluxes(self._shapes))

    def planes(self, band: int) -> tuple[Float32Array, Float32Array]:
        """Return a band's fitted (y, x) model and its derivative by ln ν, in Jy/pixel."""
        model, slope = self._pixels.at(self._centres[band], self._grid.shape)
        return model, slope

    def bands(self, nthreads: int) -> Iterator[tuple[int, Visibilities, BandResult]]:
        """Give up this rank's bands in order, each with the fitted sky and its residual."""
        for band in sorted(self._held):
            held = self._held.pop(band)
            smooth = self._smooth(held, self._centres[band])
            self._change_residual(held, smooth.sky, nthreads)
            yield band, held.visibilities, smooth

    def _smooth(self, held: _HeldBand, centre: float) -> BandResult:
        """Return a band's fit with the smooth sky in place of the solved one."""
        band = held.visibilities
        shape = self._grid.shape
        mean = centre * np.exp(-band.centre_shift)
        model, slope = self._pixels.at(mean, shape, band.unit)
        terms = self._edge_fluxes.at(mean, (len(self._shapes),), band.unit).T.astype(float)
        old = held.fit.sky.components
        sky = Sky(
            {0: model, 1: slope}, old[old.is_outside] + Components(self._shapes, terms[:, None])
        )
        for power, plane in enumerate(self._cut_pixels.at(mean, shape, band.unit)):
            sky = sky.with_pixels(plane, np.eye(2)[power], 0)
        centred = self._pixels.at(centre, shape, band.unit)[0] if mean != centre else None
        return replace(held.fit, sky=sky, centred_model=centred)

    def _change_residual(self, held: _HeldBand, smooth: Sky, nthreads: int) -> None:
        """Add the visibilities of the solved sky less the smooth one to the residual, in place."""
        band = held.visibilities
        residual = held.fit.residual
        assert residual is not None
        images = {0: _dense(held.model, self._grid), 1: _dense(held.slope, self._grid)}
        lost = replace(held.fit.sky, images=images) - smooth
        change = operator_of(self._grid, band, nthreads).predict(lost, ACCURACY)
        for at in band.spans():
            residual[at] += change[at]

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
