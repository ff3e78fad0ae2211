"""Gains that are polynomials across the image, as `calibrate` solves for."""

import numpy as np

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array
from pfb_faceted.jones.gains import GainField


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


class Polynomials(GainField):
    """Their screens are the monomials of twice the degree.

    Args:
        values, frequency: as for `GainField`.
        degree: the highest.
        axes: (2, 3) x and y, as factors on l, m and n about the image's centre.
    """

    def __init__(
        self, values: Complex64Array, frequency: Float64Array, degree: int, axes: Float64Array
    ) -> None:
        self._degree = degree
        self._axes = axes
        super().__init__(values, frequency)
        self.products = polynomial_products(degree)

    def basis(self, directions: Float64Array) -> Float32Array:
        x, y = np.tensordot(self._axes, directions, 1)
        return monomials(x, y, self._degree)
