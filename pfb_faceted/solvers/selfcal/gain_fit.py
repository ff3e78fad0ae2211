"""One band's misfit as a function of the antennas' gains, for a fixed sky."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array
from pfb_faceted.core.groups import Column
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.jones.gains import pair_ends
from pfb_faceted.operators.measurement.operator import Operator
from pfb_faceted.sky.sky import Sky


@dataclass(frozen=True)
class GainSky:
    """One band's model, as the gains are fitted to it.

    Attributes:
        skies: the model times each screen.
        accuracy: that with which to predict them.
        unscreened: more model visibilities, which have the gains of the first, constant screen.
        known: visibilities that keep their present gains, because no screen reaches their sources.
    """

    skies: Sequence[Sky]
    accuracy: float
    unscreened: Column | None = None
    known: Column | None = None


class GainFit:
    """Keeps two sums for each gain pair, so that iterating on the gains needs no visibilities.

    With M_j the model visibilities through screen j, they are Σ w M_j* y and Σ w M_j* M_k. A
    solution is one antenna's gain in one interval, and has m coefficients.

    Args:
        visibilities: the band, with its gain pairs.
        operator: its measurement operator.
        weight: (visibility,) float32.
        divisors: the (gain pair,) gains by which `set_gains` has divided the visibilities.
    """

    def __init__(
        self,
        visibilities: Visibilities,
        operator: Operator,
        sky: GainSky,
        weight: Float32Array,
        divisors: Complex64Array,
    ) -> None:
        assert visibilities.effects
        gain_pairs = visibilities.effects.gain_pairs
        assert gain_pairs
        self._ends = pair_ends(gain_pairs.keys)
        count = len(sky.skies)
        sums = np.zeros((count, count + 1, len(gain_pairs)), complex)
        for at in visibilities.batches():
            batch = operator.without_gains(at)
            columns = [batch.predict(each, sky.accuracy) for each in sky.skies]
            if sky.unscreened:
                columns[0] += sky.unscreened(at)
            columns.append(
                visibilities.vis[at] - sky.known(at) if sky.known else visibilities.vis[at]
            )
            for row in range(count):
                weighted = weight[at] * columns[row].conj()
                for column in range(row, count + 1):
                    sums[row, column] += _summed(
                        gain_pairs.labels[at], weighted * columns[column], len(gain_pairs)
                    )
        sums = visibilities.band_comm.sum(sums.view(float)).view(complex)
        # Now (gain pair, j, k), where the last k is the data and only k ≥ j has been filled.
        sums = sums.transpose(2, 0, 1)
        upper = sums[..., :-1] / np.abs(divisors[:, None, None]) ** 2
        self._normal = upper + np.triu(upper, 1).conj().swapaxes(1, 2)
        self._data = sums[..., -1] / divisors.conj()[:, None]

    def _slopes(
        self, gains: Complex64Array, products: Float32Array
    ) -> tuple[Complex64Array, list[NDArray[Any]]]:
        """Return the (gain pair, j) Σ w M_j* residual, and the derivatives of the coefficients.

        The derivatives are (gain pair, m, j), one array for each of the two antennas.
        """
        first, second = (gains[end] for end in self._ends)
        slopes = [np.tensordot(other.conj(), products, 1) for other in (second, first)]
        coefficients = np.einsum("lm,lmj->lj", first, slopes[0])
        return self._data - np.einsum("ljk,lk->lj", self._normal, coefficients), slopes

    def along(
        self, gains: Complex64Array, products: Float32Array, direction: Float64Array, noise: float
    ) -> Float64Array:
        """Return each solution's Newton step along one direction, with the others held fixed.

        Args:
            gains: (solution, m) complex coefficients.
            products: (m, m, j), from `polynomial_products`.
            direction: (m,) real change of the coefficients.
            noise: the mean of weight · |noise|².

        Returns:
            (solution, 3): the step's real part, its imaginary part, and the inverse variance of
            either. That variance comes from the gain pairs' closure errors, if they exceed `noise`.
        """
        residual, slopes = self._slopes(gains, products)
        count = len(gains)
        first, second = self._ends
        # The second antenna's gain enters conjugated.
        derivatives = [direction @ slopes[0], (direction @ slopes[1]).conj()]
        first_gradient, second_gradient = (
            np.sum(each.conj() * residual, axis=1) for each in derivatives
        )
        first_curvature, second_curvature = (
            np.einsum("lj,ljk,lk->l", each.conj(), self._normal, each).real for each in derivatives
        )
        ends = np.concatenate(self._ends)
        gradient = _summed(ends, np.concatenate([first_gradient, second_gradient.conj()]), count)
        curvature = np.bincount(ends, np.concatenate([first_curvature, second_curvature]), count)
        step = gradient / np.maximum(curvature, 1e-300)
        closure_error = first_gradient - first_curvature * (step[first] + step[second].conj())
        pair_curvature = np.maximum(first_curvature, 1e-300)
        power_before = np.mean(np.abs(first_gradient) ** 2 / pair_curvature)
        power_after = np.mean(np.abs(closure_error) ** 2 / pair_curvature)
        variance = max(min(power_before, power_after), noise)
        return np.column_stack([step.real, step.imag, 2 * curvature / variance])

    def curvature(self, terms: int) -> Float64Array:
        """Return χ²'s (m, m) curvature by `terms` coefficients at unit gains, summed over pairs."""
        return self._normal[:, :terms, :terms].real.sum(axis=0)


def _summed(labels: NDArray[np.integer], values: Complex64Array, count: int) -> Complex64Array:
    """Return the (count,) sums of the complex values that share a label."""
    return np.bincount(labels, values.real, count) + 1j * np.bincount(labels, values.imag, count)
