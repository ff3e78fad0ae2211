"""Direction-dependent antenna gains in a small basis, and their products on a baseline.

In the shapes, m and n count an antenna's basis functions, j those of a baseline, and k the Jones
elements that enter Stokes I. A gain pair is the two antenna solutions that a visibility depends on.
"""

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array, IndexArray
from pfb_faceted.core.visibilities import Visibilities

# A gain pair's key is its first antenna's solution index times this, plus its second's.
_SOLUTIONS = 2**31


def pair_keys(first: IndexArray, second: IndexArray) -> IndexArray:
    """Return one integer key for each pair of solution indices."""
    return first.astype(np.intp) * _SOLUTIONS + second


def pair_ends(keys: IndexArray) -> tuple[IndexArray, IndexArray]:
    """Return the first and second solution indices that `pair_keys` combined."""
    return np.divmod(keys, _SOLUTIONS)


def exponents(degree: int) -> list[tuple[int, int]]:
    """Return the powers of x and y in the order 1, x, y, x², xy, y², …"""
    return [(total - k, k) for total in range(degree + 1) for k in range(total + 1)]


def monomials(x: Float64Array, y: Float64Array, degree: int) -> Float32Array:
    """Return the (m, ...) monomials of `x` and `y`, in the order of `exponents`."""
    return np.array([x**a * y**b for a, b in exponents(degree)], np.float32)


def polynomial_products(degree: int) -> Float32Array:
    """Return (m, n, j): the product of two monomials, among those of twice the degree."""
    factors = exponents(degree)
    products = exponents(2 * degree)
    indices = [[products.index((a + c, b + d)) for c, d in factors] for a, b in factors]
    return np.eye(len(products), dtype=np.float32)[indices]


def facet_products(count: int) -> Float32Array:
    """Return (m, n, j): the product of two facets, which are one on disjoint sets of pixels."""
    identity = np.eye(count, dtype=np.float32)
    return np.einsum("mn,mj->mnj", identity, identity)


def baseline_gains(
    first: Complex64Array, second: Complex64Array, products: Float32Array
) -> Complex64Array:
    """Return the (gain pair, j) coefficients of Σ_k g₁ g₂*.

    Args:
        first, second: (gain pair, m, k) complex64 coefficients of each antenna's gain.
        products: (m, n, j) from `polynomial_products` or `facet_products`.
    """
    return np.einsum("lmk,lnk,mnj->lj", first, second.conj(), products, optimize=True)


def set_gains(
    visibilities: Visibilities,
    solutions: Complex64Array,
    products: Float32Array,
    reference: Float64Array,
    before: Complex64Array | None,
) -> Complex64Array:
    """Divide the visibilities by their gain in a reference direction, in place.

    The rest of the gain goes to the operator, through `visibilities.effects.coefficients`.

    Args:
        solutions: (solution, m, k) complex64 coefficients of the antenna gains.
        products: (m, n, j) from `polynomial_products` or `facet_products`.
        reference: the (m,) values of the basis in the reference direction.
        before: what this returned last time, which is undone.

    Returns:
        The (gain pair,) complex64 divisors.
    """
    effects = visibilities.effects
    assert effects
    assert effects.gain_pairs
    first, second = (solutions[end] for end in pair_ends(effects.gain_pairs.keys))
    reference_gains = np.sum((reference @ first) * (reference @ second).conj(), axis=1)
    divisors = reference_gains.astype(np.complex64)
    # A gain that vanishes in the reference direction need not vanish elsewhere.
    floor = 1e-3 * np.median(np.abs(divisors)) + 1e-30
    divisors[np.abs(divisors) < floor] = floor
    visibilities.divide(effects.gain_pairs, divisors if before is None else divisors / before)
    effects.coefficients = baseline_gains(first, second, products) / divisors[:, None]
    return divisors
