"""The interpolation kernel of the approximate and the holographic operator."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pfb_faceted.core.geometry import Float32Array, Float64Array


@dataclass(frozen=True)
class KaiserBessel:
    """A kernel `support` grid points wide, for an image padded by the factor `padding`."""

    support: int
    padding: float

    @property
    def _shape(self) -> float:
        """The shape parameter β of Beatty, Nishimura and Pauly."""
        return float(
            np.pi * np.sqrt((self.support / self.padding * (self.padding - 0.5)) ** 2 - 0.8)
        )

    def at(self, offsets: Float64Array) -> Float64Array:
        """Return its values at distances, in grid points, of at most half the support."""
        inside = np.maximum(1 - (2 * offsets / self.support) ** 2, 0)
        return special.i0(self._shape * np.sqrt(inside)) / special.i0(self._shape)

    def correction(self, size: int, padded: int) -> Float32Array:
        """Return the (size,) gridding correction, one over the kernel's Fourier transform.

        Args:
            size, padded: the pixels along an axis of the image, before and after padding.
        """
        return self.correction_at((np.arange(size) - size // 2) / padded).astype(np.float32)

    def correction_at(self, places: Float64Array) -> Float64Array:
        """Return it at distances from the centre, as shares of the padded image's width."""
        root = np.sqrt(self._shape**2 - (np.pi * self.support * places) ** 2)
        return special.i0(self._shape) * root / (self.support * np.sinh(root))
