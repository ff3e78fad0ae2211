"""The sky in one band and one Stokes parameter."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from pfb_faceted.core.band_terms import ORDERS
from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.sky.components import Components

# Pixels under this share of the noise in the image of all bands are left out.
_UNSEEN = 0.02


def polynomial_at(offsets: Float32Array, coefficients: Any) -> Any:
    """Return Σ coefficients[power] · offsets ** power, in single precision where that holds it.

    Args:
        offsets: (visibility,) ν / ν̄ - 1.
        coefficients: (power,) numbers, or (power, visibility).
    """
    variable = offsets if len(coefficients) < 3 else offsets.astype(float)
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * variable + coefficient
    return total


@dataclass(frozen=True)
class Sky:
    """Every part is a polynomial in ν / ν̄ - 1, where ν̄ is the band's mean frequency.

    Attributes:
        images: the (y, x) flux per pixel of each order that has any. Order 0 is the model image,
            and order 1 its slope.
        components: those that are summed directly, with one plane: the sources outside the image,
            and the bright ones whose stamps its edge would cut.
        pixels: (ORDERS, y * x) the few more pixels of each power that the images lack: of a stamp
            that the edge or the mask has cut, or a spectrum that bends. They need `images[0]`.
        basis: the (order, power) polynomial of each order of `images`, if it is not that power.
    """

    images: Mapping[int, Float32Array] = field(default_factory=dict)
    components: Components = field(default_factory=lambda: Components.from_rows([], 1))
    pixels: sparse.csr_array | None = None
    basis: Float64Array | None = None

    def __sub__(self, other: "Sky") -> "Sky":
        """Return the difference of two skies with the same orders and basis."""
        images = {order: image - other.images[order] for order, image in self.images.items()}
        pixels = self.pixels
        if other.pixels is not None:
            pixels = -other.pixels if pixels is None else pixels - other.pixels
        removed = other.components.with_terms(-other.components.terms)
        return Sky(images, self.components + removed, pixels, self.basis)

    @property
    def model(self) -> Float32Array:
        """The (y, x) image at ν̄."""
        return self.images[0]

    @property
    def slope(self) -> Float32Array | None:
        """Its (y, x) derivative by ln ν, if it has one."""
        return self.images.get(1)

    def with_image(self, order: int, image: Float32Array) -> "Sky":
        """Return it with another (y, x) image of one order."""
        return replace(self, images={**self.images, order: image})

    def with_pixels(
        self, image: Float32Array, polynomial: Sequence[float] | Float64Array, noise: float
    ) -> "Sky":
        """Return it plus a (y, x) image times a polynomial, but for what is far under `noise`."""
        places = np.flatnonzero(np.abs(image) > _UNSEEN * noise)
        if not len(places):
            return self
        row = sparse.csr_array((image.ravel()[places], places, [0, len(places)]), (1, image.size))
        column = np.pad(polynomial, (0, ORDERS - len(polynomial)))[:, None]
        added = sparse.csr_array(sparse.kron(column, row, "csr"))
        return replace(self, pixels=added if self.pixels is None else self.pixels + added)

    def with_components(self, components: Components) -> "Sky":
        """Return it plus a table of one plane."""
        return replace(self, components=self.components + components)

    def pixels_of(self, power: int) -> tuple[np.ndarray, Float64Array]:
        """Return the (pixel,) flat indices and values of one power of `pixels`."""
        if self.pixels is None:
            return np.zeros(0, np.intp), np.zeros(0)
        span = slice(*self.pixels.indptr[power : power + 2])
        return self.pixels.indices[span], self.pixels.data[span]

    def layers(self, *, has_channels: bool = True) -> Iterator[tuple[Float32Array, list[float]]]:
        """Yield the (y, x) images with their pixels, each with its polynomial's coefficients.

        Args:
            has_channels: whether any frequency but ν̄ is wanted.
        """
        for order in range(ORDERS):
            image = self.images.get(order)
            places, values = self.pixels_of(order)
            if (order and not has_channels) or (image is None and not len(places)):
                continue
            own = [0.0] * order + [1.0] if self.basis is None else self.basis[order].tolist()
            if len(places):
                image = np.zeros_like(self.model) if image is None else image.copy()
                image.ravel()[places] += values
            assert image is not None
            yield image, own[: order + 1]
