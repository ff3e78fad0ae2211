"""Antenna gains across the sky, as a few coefficients, and what two of them give a baseline."""

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array, IndexArray
from pfb_faceted.core.visibilities import Visibilities

# A link's key is its first antenna's solution times this, plus its second's.
_SOLUTIONS = 2**31


def pair_keys(first: IndexArray, second: IndexArray) -> IndexArray:
    return first.astype(np.intp) * _SOLUTIONS + second


def pair_ends(keys: IndexArray) -> tuple[IndexArray, IndexArray]:
    return np.divmod(keys, _SOLUTIONS)


def exponents(degree: int) -> list[tuple[int, int]]:
    """Return the powers of x and y in the order 1, x, y, x², xy, y², …"""
    return [(total - k, k) for total in range(degree + 1) for k in range(total + 1)]


def monomials(x: Float64Array, y: Float64Array, degree: int) -> Float32Array:
    return np.array([x**a * y**b for a, b in exponents(degree)], np.float32)


def polynomial_products(degree: int) -> Float32Array:
    """Return (m, n, j): the product of two monomials, among those of twice the degree."""
    own, places = exponents(degree), exponents(2 * degree)
    sums = [[places.index((a + c, b + d)) for c, d in own] for a, b in own]
    return np.eye(len(places), dtype=np.float32)[sums]


def facet_products(count: int) -> Float32Array:
    """Likewise for facets, which are one on their own pixels and do not overlap."""
    return np.einsum("mn,mj->mnj", *[np.eye(count, dtype=np.float32)] * 2)


def baseline_gains(
    first: Complex64Array, second: Complex64Array, products: Float32Array
) -> Complex64Array:
    """Return the (link, j) coefficients of Σ_k g₁ g₂*, given (link, m, k) ones of each antenna."""
    return np.einsum("lmk,lnk,mnj->lj", first, second.conj(), products, optimize=True)


def set_gains(
    visibilities: Visibilities,
    solutions: Complex64Array,
    products: Float32Array,
    reference: Float64Array,
    before: Complex64Array | None,
) -> Complex64Array:
    """Divide the samples by their gain in a reference direction; the operator gets the rest.

    Args:
        solutions: (solution, m, k).
        reference: the (m,) values of the basis there.
        before: what this returned last time, which is undone.

    Return the (link,) divisors.
    """
    effects = visibilities.effects
    assert effects
    assert effects.gain_pairs
    first, second = (solutions[end] for end in pair_ends(effects.gain_pairs.keys))
    divisors = np.sum((reference @ first) * (reference @ second).conj(), axis=1).astype(
        np.complex64
    )
    # A gain that vanishes there need not vanish elsewhere.
    least = 1e-3 * np.median(np.abs(divisors)) + 1e-30
    divisors[np.abs(divisors) < least] = least
    visibilities.divide(effects.gain_pairs, divisors if before is None else divisors / before)
    effects.coefficients = baseline_gains(first, second, products) / divisors[:, None]
    return divisors
