"""What a band's fitted sky has beyond its model image and that image's slope.

An image cannot hold a source outside it, a stamp that its edge or the mask has cut, or a spectrum
that bends within the band. With the remainder, a prediction is the sky that was fitted.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from pfb_faceted.core.band_terms import ORDERS
from pfb_faceted.core.geometry import Float32Array, Float64Array

# Pixels under this share of the noise in the image of all bands are left out.
_UNSEEN = 0.02


@dataclass(frozen=True)
class Remainder:
    """Polynomials in ν / ν̄ - 1, where ν̄ is the mean frequency of the band's visibilities.

    Attributes:
        pixels: (ORDERS, y * x) their coefficients on the image's pixels, if there are any.
        shapes: (component, 5) those summed directly: the row, the column and the covariance.
        is_outside: (component,) whether each is a source outside the image.
        terms: (component, ORDERS) their coefficients.
    """

    pixels: sparse.csr_array | None = None
    shapes: Float64Array = field(default_factory=lambda: np.zeros((0, 5)))
    is_outside: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    terms: Float64Array = field(default_factory=lambda: np.zeros((0, ORDERS)))

    def with_image(
        self, image: Float32Array, polynomial: Sequence[float] | Float64Array, noise: float
    ) -> "Remainder":
        """Return it plus a (y, x) image times a polynomial, but for what is far under `noise`."""
        places = np.flatnonzero(np.abs(image) > _UNSEEN * noise)
        if not len(places):
            return self
        row = sparse.csr_array((image.ravel()[places], places, [0, len(places)]), (1, image.size))
        column = np.pad(polynomial, (0, ORDERS - len(polynomial)))[:, None]
        added = sparse.csr_array(sparse.kron(column, row, "csr"))
        return replace(self, pixels=added if self.pixels is None else self.pixels + added)

    def with_components(
        self, shapes: Float64Array, terms: Float64Array, *, is_outside: bool
    ) -> "Remainder":
        """Return it plus (component, 5) shapes with (component, power) coefficients."""
        return replace(
            self,
            shapes=np.vstack([self.shapes, shapes]),
            is_outside=np.append(self.is_outside, np.full(len(shapes), is_outside)),
            terms=np.vstack([self.terms, np.pad(terms, ((0, 0), (0, ORDERS - terms.shape[1])))]),
        )

    def of_power(self, power: int) -> tuple[np.ndarray, Float64Array]:
        """Return the (pixel,) flat indices and values of one power's coefficients."""
        if self.pixels is None:
            return np.zeros(0, np.intp), np.zeros(0)
        span = slice(*self.pixels.indptr[power : power + 2])
        return self.pixels.indices[span], self.pixels.data[span]

    def added_to(self, image: Float32Array, power: int) -> Float32Array:
        """Return a (y, x) image plus one power's coefficients."""
        places, values = self.of_power(power)
        if len(places):
            image = image.copy()
            image.ravel()[places] += values
        return image
