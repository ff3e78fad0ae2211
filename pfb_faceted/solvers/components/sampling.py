"""Samples of a sub-cube's visibilities, on which the sources outside the image are fitted.

The uv cells of the minor cycles average those sources away, and all the visibilities would cost too
much. Level k holds the baselines that pixels ZOOM^k times the image's can sample.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array, IndexArray
from pfb_faceted.core.visibilities import Visibilities
from pfb_faceted.solvers.constants import SEARCH_SIDE
from pfb_faceted.solvers.problem import Problem

# A position from one level is well within the beam of the next.
ZOOM = 3
_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass
class Sample:
    """This rank's share of one level. Every array is (visibility,), but for uvw.

    Attributes:
        bands: the bands' numbers in the sub-cube.
        pointings: their pointings' numbers in their bands.
        offsets: as `Visibilities.channel_offsets`.
        weight: Briggs's weights, with the learned factors.
    """

    uvw: Float64Array
    bands: IndexArray
    pointings: IndexArray
    offsets: Float32Array
    weight: Float32Array
    residual: Complex64Array

    @classmethod
    def joined(cls, parts: Sequence["Sample"]) -> "Sample":
        """Return the samples of several bands as one."""
        none = np.zeros(0, np.float32)
        numbers = none.astype(np.intp)
        empty = cls(np.zeros((0, 3)), numbers, numbers, none, none, none.astype(np.complex64))
        every = [empty, *parts]
        names = [each.name for each in fields(cls)]
        return cls(*(np.concatenate([getattr(part, name) for part in every]) for name in names))


class Sampler:
    """Chooses the same visibilities however the ranks share them. Construction is collective.

    Attributes:
        counts: (level,) the visibilities of the sub-cube that each level could take.
    """

    def __init__(self, problem: Problem, levels: int) -> None:
        self._problem = problem
        self._limits = 0.5 / problem.grid.cell / float(ZOOM) ** np.arange(levels)
        self._limits[0] = np.inf
        own = sum(problem.per_band(self._count).values(), np.zeros(levels))
        self.counts = problem.partition.comm.sum(own)
        self._chosen: Mapping[int, list[IndexArray]] = problem.per_band(self._choose)

    def take(
        self,
        index: int,
        residual: Complex64Array,
        weight: Float32Array,
        cells: NDArray[np.int32],
        cell_factors: Float32Array,
    ) -> list[Sample]:
        """Return each level's sample of one of `problem.bands`.

        Args:
            residual, weight, cells: (visibility,) the residuals, their weights and their uv cells.
            cell_factors: (cell,) factors on the weights.
        """
        band = self._problem.bands[index]
        number = self._problem.partition.own_bands[index]
        offsets = band.channel_offsets
        pointings = band.effects and band.effects.pointings
        levels = self._chosen[index]
        sizes = list(map(len, levels))
        columns: list[Any] = [band.uvw, weight, cells, residual]
        columns.append(np.broadcast_to(np.float32(0), len(weight)) if offsets is None else offsets)
        columns.append(pointings.labels if pointings else np.broadcast_to(0, len(weight)))
        kinds = [each[:0] for each in columns]
        taken: list[list[NDArray[Any]]] = [
            [np.empty((size, *each.shape[1:]), each.dtype) for each in kinds] for size in sizes
        ]
        # A sample touches every page of a streamed column, so it is taken batch by batch.
        for batch in band.batches():
            for chosen, arrays in zip(levels, taken, strict=True):
                within = slice(*np.searchsorted(chosen, [batch.start, batch.stop]))
                for column, array in zip(columns, arrays, strict=True):
                    array[within] = column[chosen[within]]
        return [
            Sample(
                uvw,
                np.full(len(uvw), number),
                own_pointings,
                own_offsets,
                own_weight * cell_factors[own_cells],
                own_residual,
            )
            for uvw, own_weight, own_cells, own_residual, own_offsets, own_pointings in taken
        ]

    def _are_short(self, band: Visibilities, at: slice) -> NDArray[np.bool_]:
        """Return (level, visibility). Counting w in the length bounds the cost of the w-term."""
        uvw = band.uvw[at]
        return np.einsum("ij,ij->i", uvw, uvw) < self._limits[:, None] ** 2

    def _count(self, index: int) -> Float64Array:
        band = self._problem.bands[index]
        counts = (np.count_nonzero(self._are_short(band, at), axis=1) for at in band.spans())
        return sum(counts, np.zeros(len(self._limits)))

    def _choose(self, index: int) -> list[IndexArray]:
        band = self._problem.bands[index]
        first = band.offset
        shares = SEARCH_SIDE**2 / np.maximum(self.counts, 1)
        chosen: list[list[IndexArray]] = [[np.zeros(0, np.intp)] for _ in shares]
        for at in band.spans():
            numbers = at.start + np.arange(len(band.vis[at]))
            # Multiples of the golden ratio are spread evenly over any regular pattern of rows.
            draws = (first + numbers) * _GOLDEN_RATIO
            is_taken = self._are_short(band, at) & (draws - np.floor(draws) < shares[:, None])
            for parts, flags in zip(chosen, is_taken, strict=True):
                parts.append(numbers[flags])
        return [np.concatenate(parts) for parts in chosen]
