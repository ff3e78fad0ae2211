"""The spectrum within each plane, as a sum of polynomials that are orthonormal over its data."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from pfb_faceted.core.band_terms import ORDERS
from pfb_faceted.core.geometry import LIGHT_SPEED, Float32Array, Float64Array
from pfb_faceted.operators.restoration.faraday import ComplexArray, trials_for
from pfb_faceted.solvers.problem import Problem

_BINS = 48


class SubBands:
    """Order zero is the mean over the plane's visibilities. Construction is collective.

    Args:
        count: the parameters: two for Q and U, and otherwise one.

    Attributes:
        has_order: (plane, order), false beyond a plane's number of channels.
        spreads: the (plane,) rms of ν / ν̄ - 1.
    """

    def __init__(self, problem: Problem, count: int) -> None:
        self._problem = problem
        self._count = count
        own = np.zeros((len(problem.partition.own_bands), 3, _BINS))
        for index, sums in problem.per_band(self._histogram).items():
            own[index] = sums
        weights, moments, frequencies = problem.partition.every_band(own, (3, _BINS)).swapaxes(0, 1)
        # The bins that have data come first, and those that no plane needs are dropped.
        used = np.argsort(weights == 0, kind="stable")[:, : max((weights > 0).sum(1).max(), 1)]
        weights, moments = (np.take_along_axis(each, used, 1) for each in (weights, moments))
        self._offsets = moments / np.where(weights > 0, weights, 1)
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        self.spreads = np.sqrt(np.sum(weights * self._offsets**2, axis=1))
        self._ranges = np.maximum(np.abs(self._offsets).max(axis=1), 1e-300)
        # A rank that is only a facet worker knows of no data.
        means = np.where(frequencies[:, :1] > 0, frequencies[:, :1], frequencies.max() or 1)
        self._squares = (LIGHT_SPEED / (means * (1 + self._offsets))) ** 2
        self._mean_squares = (LIGHT_SPEED / means[:, 0]) ** 2
        self._is_used = weights > 0
        self.reference = float(self._squares[self._is_used].sum() / max(self._is_used.sum(), 1))
        orders = min(weights.shape[1], ORDERS)
        self.has_order = np.arange(orders) < self._is_used.sum(axis=1, keepdims=True)
        # The (plane, Legendre term, order) coefficients, and the (plane, order, bin) projections.
        self._series = np.zeros((len(weights), orders, orders))
        self._projections = np.zeros((len(weights), orders, weights.shape[1]))
        for plane, size in enumerate(self.has_order.sum(axis=1).tolist()):
            if size:
                terms = legendre.legvander(self._offsets[plane] / self._ranges[plane], size - 1)
                triangle = np.linalg.qr(np.sqrt(weights[plane])[:, None] * terms, "r")
                series = np.linalg.inv(triangle) * np.sign(np.diag(triangle))
                self._series[plane, :size, :size] = series
                self._projections[plane, :size] = (terms @ series).T * weights[plane]

    def _histogram(self, index: int) -> Float64Array:
        """Return the (3, bin) sums of the weights and of the weighted offsets, and ν̄."""
        band = self._problem.bands[index]
        offsets = band.channel_offsets
        sums = np.zeros((2, _BINS))
        sums[0, 0] = offsets is None
        if offsets is not None:
            own = max((float(np.abs(offsets[at]).max()) for at in band.spans()), default=0.0)
            scale = _BINS / 2 / (band.band_comm.gather(own).max() * 1.0001 + 1e-30)
            for at in band.spans():
                bins = (offsets[at] * scale + _BINS / 2).astype(np.intp)
                sums += [np.bincount(bins, band.weight[at] * e, _BINS) for e in (1, offsets[at])]
            sums = band.band_comm.sum(sums)
        return np.vstack([sums, np.full(_BINS, band.mean_frequency)])

    def polynomial(self, index: int, order: int, at: slice) -> Float32Array:
        """Return its values on a span of the visibilities of one of `problem.bands`."""
        plane = self._problem.partition.own_bands[index]
        offsets = self._problem.bands[index].channel_offsets
        assert offsets is not None
        series = self._series[plane, : order + 1, order]
        return legendre.legval(offsets[at] / self._ranges[plane], series).astype(np.float32)

    def powers(self, index: int) -> Float64Array:
        """Return the (order, power) coefficients of one of `problem.bands`, in ν / ν̄ - 1."""
        plane = self._problem.partition.own_bands[index]
        powers = np.zeros((self.has_order.shape[1], ORDERS))
        for row, series in zip(powers, self._series[plane].T, strict=True):
            own = legendre.leg2poly(series)
            row[: len(own)] = own / self._ranges[plane] ** np.arange(len(own))
        return powers

    def trials(self, turn: float, plane: Callable[[Float64Array], Any] = np.median) -> Float64Array:
        """Return the rotation measures that turn the angle by up to `turn` rad rms in a plane.

        Args:
            plane: chooses it, by the spreads in λ² of those that have the most channels.
        """
        squares = self._squares[self._is_used]
        if self._count == 1:
            return np.zeros(1)
        widths = 2 * (self._squares.max(axis=1) * self.spreads)[self._is_used[:, 0]]
        # Planes of single channels are aliased as if they were as wide as their spacing.
        spacing = np.ptp(squares) / max(len(widths) / self._count - 1, 1) / np.sqrt(12)
        width = plane(widths[self.has_order[self._is_used[:, 0], -1]])
        return trials_for(squares, turn / (width or 3 * spacing + 1e-300))

    def at_means(self, measures: Float64Array) -> ComplexArray:
        """Return (source, plane) `templates` of the planes' mean frequencies alone."""
        values = np.exp(np.outer(2j * measures, self._mean_squares - self.reference))
        values[:, 1::2] *= -1j if self._count == 2 else 1
        return values

    def templates(self, measures: Float64Array, indices: Float64Array | float) -> ComplexArray:
        """Return the (…, plane, order) terms of unit sources, as `fit_faraday` takes them.

        Args:
            measures, indices: their rotation measures and spectral indices, which broadcast.
        """
        turns = np.multiply.outer(2j * measures, self._squares - self.reference)
        spectra = np.exp(turns + np.multiply.outer(indices, np.log1p(self._offsets)))
        terms = np.einsum("...pb,pob->...po", spectra, self._projections)
        # U is the imaginary part.
        terms[..., 1::2, :] *= -1j if self._count == 2 else 1
        return np.asarray(terms)
