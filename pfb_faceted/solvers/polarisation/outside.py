"""The polarisation of the sources that Stokes I has found outside the image."""

from collections.abc import Sequence

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array
from pfb_faceted.core.groups import Column
from pfb_faceted.sky.components import Components
from pfb_faceted.solvers.components.significance import chi2_bar
from pfb_faceted.solvers.constants import SIGNIFICANCE
from pfb_faceted.solvers.polarisation.guide import PolarisedState
from pfb_faceted.solvers.polarisation.sub_bands import SubBands
from pfb_faceted.solvers.problem import Problem


class OutsideSources:
    """Each has a free flux and slope in each plane, and the higher orders that are significant.

    Attributes:
        shapes: (source, 5), as in `Components`.
        terms: (source, plane, order) the flux, the slope, and those of `SubBands` from order two.
    """

    def __init__(self, problem: Problem, sub_bands: SubBands, state: PolarisedState) -> None:
        self._problem = problem
        self._sub_bands = sub_bands
        planes, orders = sub_bands.has_order.shape
        sources = Components.from_rows(state.outside, planes, is_outside=True)
        self.shapes = sources.shapes
        self.terms = sources.padded_terms(max(orders, 2))
        if state.outside_spectra and problem.partition.own_bands:
            self.terms[..., 2:] = np.reshape(state.outside_spectra, self.terms[..., 2:].shape)

    def store(self, state: PolarisedState) -> None:
        """Put them into the solver's state."""
        state.outside = Components(self.shapes, self.terms[..., :2]).rows()
        state.outside_spectra = [own[:, 2:].ravel().tolist() for own in self.terms]

    def _spectra(self, index: int, orders: Sequence[int], at: slice) -> Float32Array:
        """Return the (order, visibility) factors on some terms, in a span of one plane."""
        band = self._problem.bands[index]
        spectra = np.zeros((len(orders), len(band.vis[at])), np.float32)
        for row, order in zip(spectra, orders, strict=True):
            if not order:
                row[...] = 1
            elif band.channel_offsets is not None:
                is_slope = order == 1
                row[...] = (
                    band.channel_offsets[at]
                    if is_slope
                    else self._sub_bands.polynomial(index, order, at)
                )
        return spectra

    def in_plane(self, index: int) -> Components:
        """Return their table in one of `problem.bands`."""
        own = self.terms[:, self._problem.partition.own_bands[index]]
        terms = own[:, 2:] @ self._sub_bands.powers(index)[2:]
        terms[:, :2] += own[:, :2]
        return Components(self.shapes, terms[:, None], is_outside=True)

    def steps(
        self, index: int, residual: Complex64Array, weight: Column, precision: float
    ) -> Float64Array:
        """Return the (step or variance, source, order) changes that fit a plane's residual.

        This is collective over the band communicator.

        Args:
            precision: the inverse variance of a point's flux under the weights.
        """
        band = self._problem.bands[index]
        orders = range(self.terms.shape[2])
        operator = self._problem.operators[index]
        sources = Components(self.shapes, self.terms[:, :1])
        sums = np.zeros((2, len(self.shapes), len(orders)))
        for at in band.spans():
            spectra = self._spectra(index, orders, at).T
            weighted = weight(at)[:, None] * spectra
            sums[0] += operator.matched(sources, weighted * residual[at][:, None], at)
            sums[1] += operator.matched(sources, weighted * spectra, at, is_squared=True)
        matched_sums, powers = band.band_comm.sum(sums)
        powers[powers == 0] = np.inf
        return np.array([matched_sums / powers, band.total(weight) / powers / precision])

    def move(self, steps: Float64Array) -> None:
        """Take the (plane, step or variance, source, order) `steps`; keep what is significant."""
        changes, variances = steps.transpose(1, 2, 0, 3)
        terms = self.terms + changes
        chi2 = np.sum(terms**2 / np.where(variances > 0, variances, np.inf), axis=1)
        is_kept = chi2 > chi2_bar(np.count_nonzero(variances, axis=1), SIGNIFICANCE)
        is_kept[:, :2] = is_kept.any(axis=1, keepdims=True)
        self.terms = terms * is_kept[:, None]
