"""Moving an image to coarser pixels without changing the spatial frequencies that the data hold."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.threads import strips

# Coarse pixels in one matrix product. Few enough that the kernel fills most of the matrix.
_BLOCK = 64


@dataclass(frozen=True)
class _Block:
    coarse: slice
    fine: slice
    weights: Float32Array


class AxisResampler:
    """A Kaiser-windowed sinc along one axis. Both grids have their origin at pixel size / 2.

    Args:
        size: the number of fine pixels, which is even.
        highest: the highest spatial frequency to keep, in cycles per fine pixel.
        accuracy: the relative error that is allowed in any frequency up to that.

    Attributes:
        spacing: that of the coarse pixels, in fine pixels; one if they would save nothing.
        size: their number, which is even. They reach beyond the fine ones by the kernel's radius.
    """

    def __init__(self, size: int, highest: float, accuracy: float) -> None:
        self._fine_size = size
        # Kaiser's formulas give the window's shape and the width of the filter's transition.
        decibels = -20 * np.log10(accuracy)
        self._shape = 0.1102 * (decibels - 8.7)
        transition_by_radius = (decibels - 8) / (2 * 14.36)
        # This radius makes the coarse pixels fewest. A longer one would cost more than it saves.
        radius = np.sqrt(transition_by_radius * size / (4 * highest + 1e-9))
        self._radius = min(radius, 2 * _BLOCK)
        # The aliases of the transition then end just at the highest frequency.
        rate = 2 * highest + transition_by_radius / self._radius
        self.spacing = 1 / rate
        self.size = 2 * int((size / 2 + self._radius) * rate + 1)
        self._blocks: list[_Block] = []
        if 32 <= self.size < size:
            self._blocks = [self._block(*span) for span in strips(self.size, _BLOCK)]
        else:
            self.spacing = 1.0
            self.size = size

    def _block(self, start: int, stop: int) -> _Block:
        places = (np.arange(start, stop) - self.size // 2) * self.spacing + self._fine_size // 2
        first = int(np.clip(np.ceil(places[0] - self._radius), 0, self._fine_size))
        last = int(np.clip(places[-1] + self._radius + 1, first, self._fine_size))
        distances = places[:, None] - np.arange(first, last)
        inside = 1 - (distances / self._radius) ** 2
        window = special.i0(self._shape * np.sqrt(np.maximum(inside, 0))) * (inside > 0)
        weights = np.sinc(distances / self.spacing) * window / special.i0(self._shape)
        return _Block(slice(start, stop), slice(first, last), weights.astype(np.float32))

    def down(self, fine: Float32Array) -> Float32Array:
        """Return the (other, coarse) fluxes that stand for (fine, other) ones: it transposes."""
        if not self._blocks:
            return fine.T
        coarse = np.empty((fine.shape[1], self.size), np.float32)
        for block in self._blocks:
            np.matmul(fine[block.fine].T, block.weights.T, out=coarse[:, block.coarse])
        return coarse

    def up(self, coarse: Float32Array) -> Float32Array:
        """The adjoint of `down`, which interpolates an (other, coarse) image to (fine, other)."""
        if not self._blocks:
            return coarse.T
        fine = np.zeros((self._fine_size, len(coarse)), np.float32)
        for block in self._blocks:
            fine[block.fine] += block.weights.T @ coarse[:, block.coarse].T
        return fine
