"""The Lanczos iteration for a symmetric operator on images, without storing its basis."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from pfb_faceted.core.geometry import Float32Array, Float64Array

Symmetric = Callable[[Float32Array], Float32Array]


class _Step(NamedTuple):
    """A basis vector, and its entries in the tridiagonal matrix."""

    vector: Float32Array
    diagonal: float
    off_diagonal: float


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
    entries = [(step.diagonal, step.off_diagonal) for step in islice(_iterate(apply, start), steps)]
    diagonal, off_diagonal = np.transpose(entries)
    return eigh_tridiagonal(diagonal, off_diagonal[:-1])


def square_root(apply: Symmetric, start: Float32Array, steps: int) -> Float32Array:
    """Return the square root of the operator's positive part, applied to a (y, x) `start`."""
    values, vectors = ritz_pairs(apply, start, steps)
    roots = np.sqrt(np.maximum(values, 0))
    coefficients = vectors @ (roots * vectors[0]) * _dot(start, start) ** 0.5
    # The basis was not stored, so a second pass generates it again.
    pairs = zip(coefficients.tolist(), _iterate(apply, start), strict=False)
    return sum((coefficient * step.vector for coefficient, step in pairs), np.zeros_like(start))


def _iterate(apply: Symmetric, start: Float32Array) -> Iterator[_Step]:
    vector = start / np.sqrt(_dot(start, start), dtype=np.float32)
    previous = np.zeros_like(start)
    off_diagonal = greatest = 0.0
    while True:
        image = apply(vector) - off_diagonal * previous
        diagonal = _dot(image, vector)
        image -= diagonal * vector
        off_diagonal = _dot(image, image) ** 0.5
        greatest = max(greatest, diagonal)
        yield _Step(vector, diagonal, off_diagonal)
        if off_diagonal <= 1e-4 * greatest:
            return
        previous = vector
        vector = image / off_diagonal


def _dot(first: Float32Array, second: Float32Array) -> float:
    return float(np.sum(first * second, dtype=np.float64))
