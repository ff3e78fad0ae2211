"""Lanczos's iteration for a symmetric operator on images. It keeps three of them."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from scipy.linalg import eigh_tridiagonal

from pfb_faceted.core.geometry import Float32Array, Float64Array

Symmetric = Callable[[Float32Array], Float32Array]


def ritz_pairs(
    apply: Symmetric, start: Float32Array, steps: int
) -> tuple[Float64Array, Float64Array]:
    """Return ascending estimates of eigenvalues, and their vectors in the iteration's basis."""
    diagonal, beside = np.transpose([each[1:] for each in islice(_iterate(apply, start), steps)])
    return eigh_tridiagonal(diagonal, beside[:-1])


def square_root(apply: Symmetric, start: Float32Array, steps: int) -> Float32Array:
    """Return the root of the operator's positive part, applied to `start`."""
    values, vectors = ritz_pairs(apply, start, steps)
    shares = vectors @ (np.sqrt(np.maximum(values, 0)) * vectors[0]) * _dot(start, start) ** 0.5
    pairs = zip(shares.tolist(), _iterate(apply, start), strict=False)
    return sum((share * each[0] for share, each in pairs), np.zeros_like(start))


def _iterate(apply: Symmetric, start: Float32Array) -> Iterator[tuple[Float32Array, float, float]]:
    vector, previous = start / np.sqrt(_dot(start, start), dtype=np.float32), np.zeros_like(start)
    beside = greatest = 0.0
    while True:
        image = apply(vector) - beside * previous
        diagonal = _dot(image, vector)
        image -= diagonal * vector
        beside, greatest = _dot(image, image) ** 0.5, max(greatest, diagonal)
        yield vector, diagonal, beside
        if beside <= 1e-4 * greatest:
            return
        previous, vector = vector, image / beside


def _dot(first: Float32Array, second: Float32Array) -> float:
    return float(np.sum(first * second, dtype=np.float64))
