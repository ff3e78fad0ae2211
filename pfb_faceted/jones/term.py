"""What every Jones term offers. A baseline measures J₁ X J₂ᴴ of the sky's coherency X."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Box, Float64Array, ImageGrid, IndexArray
from pfb_faceted.core.rows import Rows
from pfb_faceted.core.visibilities import Visibilities

# Complex (…, k, k), where k is 1 for scalars and otherwise 2.
Matrices = NDArray[Any]
# Rows and columns of a matrix.
Entries = Sequence[tuple[int, int]]
CENTRE = np.array([[0.0], [0.0], [1.0]])


class Term(ABC):
    """One factor of each antenna's Jones matrix. The reader undoes it, and `predict` applies it.

    Attributes:
        varies_with_direction: only a `DirectionalTerm` may.
        is_in_model: whether a model column that is subtracted from the data has it too.
    """

    varies_with_direction = False
    is_in_model = True

    @abstractmethod
    def matrices(self, rows: Rows, directions: Float64Array = CENTRE) -> Matrices:
        """Return the (antenna 1 or 2, row, channel or 1, k, k) matrices; NaN where flagged.

        Args:
            rows: the block, with its channels.
            directions: (3, direction) l, m and n about the image's centre. A `DirectionalTerm`
                returns an axis for them in front, and any other term ignores them.
        """

    def inverses(self, rows: Rows) -> Matrices:
        """Return the inverses of a block's `matrices`."""
        return inverse(self.matrices(rows))

    def undo(self, rows: Rows, wanted: Matrices, entries: Entries) -> Matrices:
        """Return the (row, channel or 1, 2, 2) factors on V that give a sum over J₁⁻¹ V J₂⁻ᴴ.

        Args:
            rows: the block.
            wanted: the (row, channel or 1, 2, 2) factors of that sum.
            entries: those of the result that are needed.
        """
        first, second = self.inverses(rows)
        second = second.conj()
        wanted = wanted.astype(np.complex64)
        if first.shape[-1] == 1:
            return wanted * first * second
        factors = np.zeros(np.broadcast_shapes(first.shape, wanted.shape), np.complex64)
        for one, other in np.argwhere(wanted.any(axis=(0, 1))):
            for row, column in entries:
                term = first[..., one, row] * second[..., other, column]
                factors[..., row, column] += wanted[..., one, other] * term
        return factors


class DirectionalTerm(Term):
    """A term that the reader leaves in the data, for each band's operator.

    Attributes:
        grouping: the field of `DirectionDependentEffects` that groups a band by its `keys`.
    """

    varies_with_direction = True
    grouping: str

    @abstractmethod
    def keys(self, rows: Rows) -> IndexArray:
        """Return a block's (row, channel or 1) keys: equal where it is, and -1 where flagged."""

    @abstractmethod
    def attach(self, visibilities: Visibilities, grid: ImageGrid, frequency: float) -> None:
        """Complete the `effects` of a band at `frequency` Hz, which is imaged on `grid`."""


def inverse(matrices: Matrices) -> Matrices:
    """Invert (…, k, k) matrices; a singular one becomes NaN."""
    entries = matrices.reshape(*matrices.shape[:-2], -1)
    with np.errstate(all="ignore"):
        if entries.shape[-1] == 1:
            result = 1 / entries
        else:
            a, b, c, d = np.moveaxis(entries, -1, 0)
            result = np.stack([d, -b, -c, a], axis=-1) / (a * d - b * c)[..., None]
    result[~np.isfinite(result).all(axis=-1)] = np.nan
    return result.reshape(matrices.shape)


def directions_of(grid: ImageGrid, box: Box, shift: tuple[float, float] = (0, 0)) -> Float64Array:
    """Return the (3, y, x) l, m and n of a box's pixels, given the l and m of the grid's middle."""
    east, north = (cosines + step for cosines, step in zip(grid.cosines(box), shift, strict=True))
    n = np.sqrt(np.maximum(1 - east**2 - north**2, 0))
    return np.array(np.broadcast_arrays(east, north, n))
