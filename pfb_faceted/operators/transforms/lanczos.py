"""The Lanczos iteration for a symmetric operator on images, without storing its basis."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from scipy.linalg import eigh_tridiagonal

from pfb_faceted.core.geometry import Float32Array, Float64Array

Symmetric = Callable[[Float32Array], Float32Array]


def ritz_pairs(
    apply: Symmetric, start: Float32Array, steps: int
) -> tuple[Float64Array, Float64Array]:
    """Return ascending estimates of eigenvalues, and their vectors in the Lanczos basis.

    Args:
        apply: the operator.
        start: (y, x) float32, the direction of the first basis vector.
        steps: the most applications of the operator.

    Returns:
        The (step,) eigenvalues, and the (step, step) eigenvectors as columns.
    """
    entries = [pair for _, *pair in islice(_iterate(apply, start), steps)]
    diagonal, off_diagonal = np.transpose(entries)
    return eigh_tridiagonal(diagonal, off_diagonal[:-1])


def square_root(apply: Symmetric, start: Float32Array, steps: int) -> Float32Array:
    """Return the square root of the operator's positive part, applied to a (y, x) `start`."""
    values, vectors = ritz_pairs(apply, start, steps)
    roots = np.sqrt(np.maximum(values, 0))
    coefficients = vectors @ (roots * vectors[0]) * dot(start, start) ** 0.5
    # The basis was not stored, so a second pass generates it again.
    pairs = zip(coefficients.tolist(), _iterate(apply, start), strict=False)
    return sum((factor * vector for factor, (vector, _, _) in pairs), np.zeros_like(start))


def _iterate(apply: Symmetric, start: Float32Array) -> Iterator[tuple[Float32Array, float, float]]:
    """Yield each basis vector, and its diagonal and off-diagonal entry in the matrix."""
    vector = start / np.sqrt(dot(start, start), dtype=np.float32)
    previous = np.zeros_like(start)
    off_diagonal = greatest = 0.0
    while True:
        image = apply(vector) - off_diagonal * previous
        diagonal = dot(image, vector)
        image -= diagonal * vector
        off_diagonal = dot(image, image) ** 0.5
        greatest = max(greatest, diagonal)
        yield vector, diagonal, off_diagonal
        if off_diagonal <= 1e-4 * greatest:
            return
        previous = vector
        vector = image / off_diagonal


def dot(first: Float32Array, second: Float32Array) -> float:
    """Return the inner product of two (y, x) images, summed in double precision."""
    return float(np.sum(first * second, dtype=np.float64))
