"""Moving an image to coarser pixels without changing the spatial frequencies that the data hold."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.threads import strips

# Coarse pixels in one matrix product. Few enough that the kernel fills most of the matrix.
_BLOCK = 64


class Resampler:
    """Moves a (y, x) image of fluxes to coarser pixels, whose centre is the image's.

    Args:
        shape: the image's, which is even.
        highest: the highest spatial frequencies to keep, down and across, in cycles per pixel.
        accuracy: the relative error that is allowed in any frequency up to those.
        sizing: the side for which the kernel is chosen; by default each axis's own.

    Attributes:
        shape, spacings: the coarse pixels' number, and their size in fine pixels, on each axis.
    """

    def __init__(
        self, shape: tuple[int, int], highest: Sequence[float], accuracy: float, sizing: int = 0
    ) -> None:
        # The two axes' errors add in quadrature.
        self._down, self._across = (
            _Axis(size, limit, accuracy / 2**0.5, sizing or size)
            for size, limit in zip(shape, highest, strict=True)
        )
        self.shape = self._down.size, self._across.size
        self.spacings = self._down.spacing, self._across.spacing

    @classmethod
    def to_squares(cls, shape: tuple[int, int], highest: float, accuracy: float) -> "Resampler":
        """Return one with square coarse pixels, given `highest` in cycles per pixel."""
        resampler = cls(shape, (highest, highest), accuracy, min(shape))
        return resampler if len(set(resampler.spacings)) == 1 else cls(shape, (1, 1), accuracy)

    def coarse(self, image: Float32Array) -> Float32Array:
        """Return the (y, x) coarse fluxes that have a (y, x) image's visibilities, in its unit."""
        return np.ascontiguousarray(self._across.down(self._down.down(image)), np.float32)

    def fine(self, plane: Float32Array) -> Float32Array:
        """The adjoint of `coarse`, which interpolates a coarse (y, x) dirty image."""
        return np.ascontiguousarray(self._down.up(self._across.up(plane)))


class _Axis:
    """A windowed sinc along one axis. Both grids have their origin at pixel size / 2.

    Attributes:
        spacing: that of the coarse pixels, in fine pixels; one if they would save nothing.
        size: their number, which is even. They reach beyond the fine ones by the kernel's radius.
    """

    def __init__(self, size: int, highest: float, accuracy: float, sizing: int) -> None:
        self._fine_size = size
        # Kaiser's formulas give the window's shape and the width of the filter's transition.
        decibels = -20 * np.log10(accuracy)
        self._shape = 0.1102 * (decibels - 8.7)
        transition_by_radius = (decibels - 8) / (2 * 14.36)
        # This radius makes the coarse pixels fewest. A longer one would cost more than it saves.
        radius = np.sqrt(transition_by_radius * sizing / (4 * highest + 1e-9))
        self._radius = min(radius, 2 * _BLOCK)
        # The aliases of the transition then end just at the highest frequency.
        rate = 2 * highest + transition_by_radius / self._radius
        self.spacing = 1 / rate
        self.size = 2 * int((size / 2 + self._radius) * rate + 1)
        if not 32 <= self.size < size:
            self.spacing = 1.0
            self.size = size

    @cached_property
    def _blocks(self) -> list[tuple[slice, slice, Float32Array]]:
        """Each is some coarse pixels, the fine ones in their reach, and (coarse, fine) weights."""
        spans = strips(self.size, _BLOCK) if self.size < self._fine_size else []
        return [self._block(*span) for span in spans]

    def _block(self, start: int, stop: int) -> tuple[slice, slice, Float32Array]:
        places = (np.arange(start, stop) - self.size // 2) * self.spacing + self._fine_size // 2
        first = int(np.clip(np.ceil(places[0] - self._radius), 0, self._fine_size))
        last = int(np.clip(places[-1] + self._radius + 1, first, self._fine_size))
        distances = places[:, None] - np.arange(first, last)
        # The exponential of a semicircle is as good a window as Kaiser's, and far quicker.
        inside = (1 - (distances / self._radius) ** 2).astype(np.float32)
        window = np.exp(np.float32(self._shape) * (np.sqrt(np.maximum(inside, 0)) - 1))
        weights = np.sinc(distances / self.spacing) * window * (inside > 0)
        return slice(start, stop), slice(first, last), weights.astype(np.float32)

    def down(self, fine: Float32Array) -> Float32Array:
        """Return the (other, coarse) fluxes that stand for (fine, other) ones: it transposes."""
        if not self._blocks:
            return fine.T
        coarse = np.empty((fine.shape[1], self.size), np.float32)
        for in_coarse, in_fine, weights in self._blocks:
            np.matmul(fine[in_fine].T, weights.T, out=coarse[:, in_coarse])
        return coarse

    def up(self, coarse: Float32Array) -> Float32Array:
        """The adjoint of `down`, which interpolates an (other, coarse) image to (fine, other)."""
        if not self._blocks:
            return coarse.T
        fine = np.zeros((self._fine_size, len(coarse)), np.float32)
        for in_coarse, in_fine, weights in self._blocks:
            fine[in_fine] += weights.T @ coarse[:, in_coarse].T
        return fine
