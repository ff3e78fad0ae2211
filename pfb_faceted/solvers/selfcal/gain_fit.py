"""One band's misfit as a function of the antennas' gains, for a fixed sky."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.operators.measurement.dde_gridder import ScreenedGridder
from pfb_faceted.operators.measurement.gain_basis import pair_ends


class GainFit:
    """Keeps two sums for each link, so that iterating on the gains never touches the samples.

    With M_j the sky's samples through screen j, they are Σ w M_j* y and Σ w M_j* M_k.

    Args:
        skies: (j, y, x).
        weight, divisors: the samples' weights, and what `set_gains` has divided them by.
    """

    def __init__(
        self,
        visibilities: Visibilities,
        gridder: ScreenedGridder,
        skies: Float32Array,
        weight: Float32Array,
        divisors: Complex64Array,
    ) -> None:
        assert visibilities.effects
        gain_pairs = visibilities.effects.gain_pairs
        assert gain_pairs
        self._ends, count = pair_ends(gain_pairs.keys), len(skies)
        sums = np.zeros((count, count + 1, len(gain_pairs)), complex)
        for at in visibilities.batches():
            columns = [*(gridder.without_gains(sky, at) for sky in skies), visibilities.vis[at]]
            for row in range(count):
                weighted = weight[at] * columns[row].conj()
                for column in range(row, count + 1):
                    sums[row, column] += _summed(
                        gain_pairs.labels[at], weighted * columns[column], len(gain_pairs)
                    )
        sums = visibilities.band_comm.sum(sums.view(float)).view(complex).transpose(2, 0, 1)
        upper = sums[..., :-1] / np.abs(divisors[:, None, None]) ** 2
        self._normal = upper + np.triu(upper, 1).conj().swapaxes(1, 2)
        self._data = sums[..., -1] / divisors.conj()[:, None]

    def _slopes(
        self, gains: Complex64Array, products: Float32Array
    ) -> tuple[Complex64Array, list[NDArray[Any]]]:
        """Return Σ w M_j* residual, and each end's (link, m, j) derivatives of the coefficients."""
        first, second = (gains[end] for end in self._ends)
        slopes = [np.tensordot(other.conj(), products, 1) for other in (second, first)]
        coefficients = np.einsum("lm,lmj->lj", first, slopes[0])
        return self._data - np.einsum("ljk,lk->lj", self._normal, coefficients), slopes

    def along(
        self, gains: Complex64Array, products: Float32Array, direction: Float64Array, noise: float
    ) -> Float64Array:
        """Return (solution, 3): the complex Newton step along an (m,) direction, and its precision.

        The precision is that of the step's real part. It counts whatever no gains explain in the
        links' mean residuals, if that is more than the `noise` in weight · |residual|².
        """
        (left, slopes), count = self._slopes(gains, products), len(gains)
        ahead = [direction @ each for each in slopes]
        # The second antenna's gain enters conjugated.
        ahead[1] = ahead[1].conj()
        pulls = [np.sum(each.conj() * left, axis=1) for each in ahead]
        sizes = [np.einsum("lj,ljk,lk->l", each.conj(), self._normal, each).real for each in ahead]
        ends = np.concatenate(self._ends)
        pull = _summed(ends, np.concatenate([pulls[0], pulls[1].conj()]), count)
        size = np.bincount(ends, np.concatenate(sizes), count)
        step = pull / np.maximum(size, 1e-300)
        closing = pulls[0] - sizes[0] * (step[self._ends[0]] + step[self._ends[1]].conj())
        before, after = (
            np.mean(np.abs(each) ** 2 / np.maximum(sizes[0], 1e-300))
            for each in (pulls[0], closing)
        )
        return np.column_stack([step.real, step.imag, 2 * size / max(min(before, after), noise)])

    def curvature(self, terms: int) -> Float64Array:
        """Return the (m, m) mean curvature by a gain's coefficients, where all gains are one."""
        return self._normal[:, :terms, :terms].real.sum(axis=0)


def _summed(labels: NDArray[np.integer], values: Complex64Array, count: int) -> Complex64Array:
    return np.bincount(labels, values.real, count) + 1j * np.bincount(labels, values.imag, count)
