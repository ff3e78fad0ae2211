"""Fitting the polarised spectra of components whose shapes are known."""

from collections.abc import Mapping

import numpy as np

from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.operators.restoration.faraday import ComplexArray, fit_faraday
from pfb_faceted.sky.components import Components
from pfb_faceted.solvers.components.band_view import BandView
from pfb_faceted.solvers.components.fitter import ComponentFitter
from pfb_faceted.solvers.components.newton import RIDGE, curvature_of, neighbours_of
from pfb_faceted.solvers.components.significance import chi2_bar
from pfb_faceted.solvers.components.stamps import Stamps
from pfb_faceted.solvers.constants import MARGINAL, SIGNIFICANCE
from pfb_faceted.solvers.polarisation.guide import Guide
from pfb_faceted.solvers.polarisation.sub_bands import SubBands
from pfb_faceted.solvers.problem import Problem

# The greatest rms turn of a component's angle within a band that is sought, in radians. The
# polynomials follow no more, and it is enough that they do so in one band.
_TURN = 1.5


class PolarisedFitter(ComponentFitter):
    """Keeps the shapes, and fits each component's spectrum. Every method is collective.

    A component is I times one complex fraction, turned by one rotation measure. It has a free
    value in each plane if the data reject that, and no polarisation unless that is significant.
    Those of the guide come first. Any others have no I, and a flat spectrum stands for it.

    Args:
        count: the parameters: two for Q and U, and otherwise one.

    Attributes:
        spectra: the (component, plane, order) terms of `SubBands`, from order one.
        rotation: the (component, 2) rotation measures and errors; NaN where there is none.
        errors: those of the (component, plane) fluxes.
        linear: (component, plane), as in `PolarisedState`.
    """

    def __init__(
        self,
        problem: Problem,
        views: Mapping[int, BandView],
        guide: Guide,
        sub_bands: SubBands,
        count: int,
    ) -> None:
        self._guide = guide
        self._sub_bands = sub_bands
        self._count = count
        super().__init__(problem, views)

    def take(self, components: Components) -> None:
        """Take components of other shapes, and forget their spectra. The residuals stay."""
        problem, guide = self._problem, self._guide
        shapes = components.shapes
        self.replace(components)
        self.forget_images()
        more = (0, len(shapes) - len(guide.components))
        intensity = np.abs(guide.components.fluxes).repeat(self._count, axis=1) / problem.unit
        self._intensity = np.pad(intensity, (more, (0, 0)))
        self._scales = np.pad(intensity, (more, (0, 0)), constant_values=1)
        self._indices = np.pad(guide.indices, more)
        self.stamps = Stamps(shapes, problem.grid.shape, self._highest)
        self._groups = (
            neighbours_of(components, self.beam**2 * self.lobes.covariance) if len(shapes) else []
        )
        self._inverses = problem.per_band(self._inverse_curvatures)
        planes, orders = self._sub_bands.has_order.shape
        self.spectra = np.zeros((len(shapes), planes, orders - 1))
        self.rotation = np.full((len(shapes), 2), np.nan)
        self.errors = np.zeros((len(shapes), planes))
        self.linear = np.zeros((len(shapes), planes))
        self._measured = np.full(self.spectra.shape, np.nan)

    def _inverse_curvatures(self, index: int) -> list[Float64Array]:
        """Return the (group, member, member) matrices that take products to changes of flux."""
        inverses: list[np.ndarray] = []
        for members in self._groups:
            size = members.shape[1]
            shapes = self.components.shapes[members]
            whole = curvature_of(self._views[index].probes, shapes, np.ones(members.shape))
            ridge = RIDGE * whole[:, :size, :size] * np.eye(size) + 1e-9 * np.eye(size)
            inverses.append(np.linalg.inv(whole[:, :size, :size] + ridge))
        return inverses

    def flux_steps(self, index: int, image: Float32Array, *, is_mean: bool) -> Float64Array:
        """Return the (component,) fluxes that fit a (y, x) image under a view's weights.

        This is not collective, except over the band communicator.

        Args:
            is_mean: whether it is the view's own, which reaches beyond the image's edges.
        """
        products = self.stamps.project(image)[:, 0]
        for number in np.flatnonzero(self.renderer.direct_in(index)) if is_mean else ():
            shape = self.components.shapes[number]
            products[number] = self._views[index].project(shape, self._highest)[0]
        steps = np.zeros(len(products))
        for members, inverse in zip(self._groups, self._inverses[index], strict=True):
            steps[members] = (inverse @ products[members][..., None])[..., 0]
        return steps

    def note_orders(self, own_steps: Float64Array) -> None:
        """Take (own plane, order from one, component) `flux_steps`; NaN where there are none."""
        steps = self._problem.partition.every_band(own_steps, own_steps.shape[1:])
        self._measured = self.spectra + steps.transpose(2, 0, 1)

    def fit_spectra(self, most_steps: int) -> None:
        """Fit, and keep the views' residuals in step."""
        problem = self._problem
        for _ in range(most_steps if len(self.components) else 0):
            images, _ = self.images()
            own = np.zeros((len(problem.partition.own_bands), 2, len(self.components)))
            for index, image in images.items():
                own[index, 0] = self.flux_steps(index, image, is_mean=True)
                own[index, 1] = self._variances(index, image)
            steps, variances = problem.partition.every_band(own, own.shape[1:]).transpose(1, 2, 0)
            old = self.components
            new = Components(old.shapes, self._regularised(old.fluxes + steps, variances))
            gain, size = self._move_to(new)
            # Groups are fitted apart, so their sidelobes can make the steps overshoot together.
            if 2 * gain < size and size > SIGNIFICANCE**2 * old.fluxes.size:
                share = max(gain / size, 0.1)
                self._move_to(
                    Components(old.shapes, old.fluxes + share * (new.fluxes - old.fluxes))
                )
            if size < SIGNIFICANCE**2:
                break

    def _variances(self, index: int, image: Float32Array) -> Float64Array:
        """Return those of the (component,) fluxes, from thermal noise or the residual's own rms."""
        sample = image.ravel()[:: image.size // 20_000 | 1]
        variance = max((1.48 * np.median(np.abs(sample))) ** 2, 1 / self._views[index].precision)
        variances = np.zeros(len(self.components))
        for members, inverse in zip(self._groups, self._inverses[index], strict=True):
            variances[members] = variance * np.diagonal(inverse, axis1=1, axis2=2)
        return variances

    def _regularised(self, fluxes: Float64Array, variances: Float64Array) -> Float64Array:
        """Set all else from (component, plane) free fluxes, and return the fluxes to keep."""
        count = len(fluxes)
        free = np.concatenate([fluxes[..., None], self._measured], axis=2)
        has_data = self._sub_bands.has_order & (variances > 0)[..., None]
        weights = has_data / np.where(variances > 0, variances, np.inf)[..., None]
        is_known = np.isfinite(free) & has_data
        # An order too faint to be measured again still rules out the aliases of the rotation.
        free[..., 1:] = np.where(is_known[..., 1:], self._measured, self.spectra)
        scales = np.broadcast_to(self._scales[..., None], free.shape)
        trials = self._sub_bands.trials(_TURN, np.min)
        values, precisions, factors = (each.reshape(count, -1) for each in (free, weights, scales))
        fit = fit_faraday(values, precisions, factors, trials, self._templates)
        model = fit.model.reshape(free.shape)
        left = np.sum(weights * (free - model) ** 2, axis=(1, 2))
        known = is_known.sum(axis=(1, 2))
        freedom = known - (3 if len(trials) > 1 else self._count)
        is_simple = left < chi2_bar(freedom, MARGINAL)
        bar = SIGNIFICANCE**2 + 2 * np.log(max(len(trials) / 8, 1))
        is_significant = (fit.gain > bar) | (fit.gain + left > chi2_bar(known, SIGNIFICANCE + 1))
        is_free = ~is_simple[:, None, None] & is_known
        is_free[..., 1:] &= (weights * (free - model) ** 2)[..., 1:].mean(1, keepdims=True) > 2
        terms = np.where(is_free, free, model) * is_significant[:, None, None]
        if self._guide.is_bound:
            terms *= self._within_intensity(terms[..., 0], weights[..., 0])[..., None]
        self.spectra = terms[..., 1:]
        excess = np.sqrt(np.maximum(left / np.maximum(freedom, 1), 1))
        self.rotation = np.column_stack([fit.rotation_measure, excess * fit.error])
        self.rotation[~(is_significant & np.isfinite(fit.error))] = np.nan
        self.errors = np.sqrt(variances)
        turns = self._sub_bands.at_means(np.nan_to_num(self.rotation[:, 0]))
        self.linear = self._scales * ((is_significant * fit.amplitude)[:, None] * turns).real
        return terms[..., 0]

    def _within_intensity(self, fluxes: Float64Array, weights: Float64Array) -> Float64Array:
        """Return factors that keep (component, plane) fluxes to I, unless the data demand more."""
        norms = np.linalg.norm(fluxes.reshape(len(fluxes), -1, self._count), axis=2)
        factors = np.minimum(self._intensity / (norms.repeat(self._count, 1) + 1e-300), 1)
        chi2 = np.sum(weights * ((1 - factors) * fluxes) ** 2, axis=1)
        factors[chi2 > chi2_bar(np.count_nonzero(weights, axis=1), SIGNIFICANCE)] = 1
        return factors

    def _templates(self, measures: Float64Array, at: slice | None) -> ComplexArray:
        indices = self._guide.index if at is None else self._indices[at, None]
        terms = self._sub_bands.templates(measures, indices)
        return terms.reshape(*terms.shape[:2], terms.shape[2] * terms.shape[3])
