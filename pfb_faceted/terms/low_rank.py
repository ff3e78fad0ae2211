"""Low rank: the weighted nuclear norm of each tapered facet."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pfb_faceted.core.cube_storage import aligned_zeros
from pfb_faceted.core.geometry import Box, Float32Array, Float64Array
from pfb_faceted.core.state import StateSlice, by_band
from pfb_faceted.core.threads import strips
from pfb_faceted.operators.kernels.jit import inlined, kernel
from pfb_faceted.operators.kernels.simd import LANES, load, pointer, splat, store
from pfb_faceted.operators.transforms.facets import Facet, tapered_facets
from pfb_faceted.operators.transforms.wavelets import padded
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.terms.base import Prior, PriorOptions, Step

_STRIP = 32


@dataclass(frozen=True)
class Piece:
    """The part of one facet in one strip of this rank's tile, with its (band, y, x) dual P."""

    facet: int
    box: Box
    down: Float32Array
    across: Float32Array
    dual: Float32Array


class LowRank(Prior):
    """strength · Σ_q √Ñ_q Σ_j weight_qj σ_j(D_q S_q X), for facets of Ñ_q pixels.

    This is lines 10 and 11 of Thouvenin et al., Algorithm 2. The factor √Ñ_q is the singular
    value of unit noise, which puts `strength` and the reweighting floor in the units of a pixel.

    Thresholding singular values multiplies the facet by a band x band matrix that depends only
    on its Gram matrix. So the owners of a facet's pixels share that small matrix and no pixels.
    It is summed in double precision, since it holds the squares of the singular values.
    """

    step_share = 0.5
    # Overlapping facets give a voxel about 1.5 duals.
    bytes_per_voxel = 6

    def __init__(
        self, partition: Partition, facets: Sequence[Facet], strength: float = 0.0
    ) -> None:
        self.partition = partition
        self.strength = strength
        self.scales = np.sqrt([facet.box.size for facet in facets])[:, None]
        # In ascending order of the singular values.
        self.weights = np.ones((len(facets), partition.nband))
        tile = partition.halo.tile
        rows = [(tile.top + a, tile.top + b) for a, b in strips(tile.shape[0], _STRIP)]
        self._duals = {
            index: (box, partition.zeros(partition.nband, box.shape[0], padded(box.shape[1])))
            for index, facet in enumerate(facets)
            if (box := facet.box & tile).size
        }
        self.strips = [self._pieces(facets, Box(*row, tile.left, tile.right)) for row in rows]

    @classmethod
    def for_subcube(cls, partition: Partition, options: PriorOptions) -> Self | None:
        if partition.nband == 1 or not options.low_rank:
            return None
        # The facets are those of the whole image, so that the prior on a part of it is the same.
        facets = [
            replace(facet, box=facet.box.within(partition.box))
            for facet in tapered_facets(partition.whole.shape, options.facets, options.overlap)
            if (facet.box & partition.box).size
        ]
        prior = cls(partition, facets)
        prior.factor = options.low_rank
        return prior

    def reset(self) -> None:
        self.weights[...] = 1
        for _, dual in self._duals.values():
            dual[...] = 0

    def _pieces(self, facets: Sequence[Facet], strip: Box) -> list[Piece]:
        return [
            Piece(
                index,
                box,
                facets[index].down[box.top - facets[index].box.top :][: box.shape[0]],
                facets[index].across[box.left - facets[index].box.left :][: box.shape[1]],
                dual[:, box.top - held.top : box.bottom - held.top],
            )
            for index, (held, dual) in self._duals.items()
            if (box := held & strip).size
        ]

    def state_slices(self) -> Iterator[StateSlice]:
        for index, (box, dual) in self._duals.items():
            yield from by_band(
                f"low_rank/{index}/dual", (box.top, box.left), dual[..., : box.shape[1]]
            )
        if self.partition.is_facet_worker:
            yield StateSlice("low_rank/weights", (0, 0), self.weights)

    def update(self, extrapolated: Float32Array, gradient: Float32Array, step: Step) -> None:
        values, vectors = self._spectra(extrapolated, (1.0, step.size))
        limits = self.strength * self.scales * self.weights
        kept = np.minimum(limits / np.maximum(values, 1e-300), 1)
        clips = ((vectors * kept[:, None]) @ vectors.transpose(0, 2, 1)).astype(np.float32)
        haloed = self.partition.halo.haloed
        numbers = (step.size, step.relaxation)

        def run(pieces: list[Piece]) -> None:
            scratch = aligned_zeros(self.partition.nband, LANES)
            for piece in pieces:
                image = piece.box.view(extrapolated, haloed)
                target = piece.box.view(gradient, haloed)
                taper = piece.down, piece.across
                _clip(image, *taper, piece.dual, clips[piece.facet], numbers, target, scratch)

        self.partition.threads.map(run, self.strips)

    def reweight(self, model: Float32Array, floor: float, *, of_peak: bool = False) -> None:
        values, _ = self._spectra(model, (0.0, 1.0))
        floors = floor * (values[:, -1:] + 1e-300 if of_peak else self.scales)
        self.weights[...] = floors / (floors + values)

    def _spectra(
        self, haloed: Float32Array, mix: tuple[float, float]
    ) -> tuple[Float64Array, Float64Array]:
        """Return each facet's singular values and spectral vectors of mix[0] P + mix[1] D X."""

        def run(pieces: list[Piece]) -> list[tuple[int, Float64Array]]:
            grams = []
            for piece in pieces:
                image = piece.box.view(haloed, self.partition.halo.haloed)
                row = np.empty((self.partition.nband, piece.box.shape[1]))
                gram = np.zeros((self.partition.nband,) * 2)
                _add_gram(image, piece.down, piece.across, piece.dual, mix, row, gram)
                grams.append((piece.facet, gram))
            return grams

        total = np.zeros((*self.weights.shape, self.partition.nband))
        for grams in self.partition.threads.map(run, self.strips):
            for facet, gram in grams:
                total[facet] += gram
        squares, vectors = np.linalg.eigh(self.partition.tile_comm.sum(total))
        return np.sqrt(np.maximum(squares, 0)), vectors


@inlined
def _add_four_products(row: Float64Array, band: int, first: int, gram: Float64Array) -> None:
    """Add row[band] · row[first + k] for k < 4; four sums share each load of row[band]."""
    last = len(row) - 1
    own = row[band]
    a = row[first]
    b = row[min(first + 1, last)]
    c = row[min(first + 2, last)]
    d = row[min(first + 3, last)]
    with_a = with_b = with_c = with_d = 0.0
    for x in range(len(own)):
        with_a += own[x] * a[x]
        with_b += own[x] * b[x]
        with_c += own[x] * c[x]
        with_d += own[x] * d[x]
    sums = (with_a, with_b, with_c, with_d)
    for k in range(min(4, band + 1 - first)):
        gram[band, first + k] += sums[k]


@kernel("void(f4[:,:,:], f4[::1], f4[::1], f4[:,:,:], UniTuple(f8,2), f8[:,::1], f8[:,::1])")
def _add_gram(
    image: Float32Array,
    down: Float32Array,
    across: Float32Array,
    dual: Float32Array,
    mix: Any,
    row: Float64Array,
    gram: Float64Array,
) -> None:
    """Add to the lower triangle of the Gram matrix of mix[0] dual + mix[1] taper image."""
    bands, height, width = image.shape
    for y in range(height):
        old = np.float32(mix[0])
        new = np.float32(mix[1]) * down[y]
        for band in range(bands):
            pixels = pointer(image[band, y])
            own = pointer(dual[band, y])
            for x in range(width):
                row[band, x] = old * own[x] + new * across[x] * pixels[x]
        for band in range(bands):
            for other in range(0, band + 1, 4):
                _add_four_products(row, band, other, gram)


@kernel(
    "void(f4[:,:,:], f4[::1], f4[::1], f4[:,:,:], f4[:,::1], UniTuple(f8,2), f4[:,:,:], f4[:,::1])"
)
def _clip(
    image: Float32Array,
    down: Float32Array,
    across: Float32Array,
    dual: Float32Array,
    clip: Float32Array,
    numbers: Any,
    gradient: Float32Array,
    scratch: Float32Array,
) -> None:
    """Move the dual to clip · (dual + step · taper · image), and add taper · dual to `gradient`."""
    bands, height, width = image.shape
    step = splat(numbers[0])
    relaxation = splat(numbers[1])
    moved = pointer(scratch)
    for y in range(height):
        for x in range(0, width, LANES):
            count = width - x
            taper = splat(down[y]) * load(pointer(across), x, count)
            for band in range(bands):
                change = step * taper * load(pointer(image[band, y]), x, count)
                store(moved, band * LANES, LANES, load(pointer(dual[band, y]), x, LANES) + change)
            for band in range(bands):
                clipped = splat(0.0)
                for other in range(bands):
                    clipped = clipped + splat(clip[band, other]) * load(moved, other * LANES, LANES)
                own = pointer(dual[band, y])
                target = pointer(gradient[band, y])
                old = load(own, x, LANES)
                new = old + relaxation * (clipped - old)
                store(own, x, LANES, new)
                store(target, x, count, load(target, x, count) + taper * new)
