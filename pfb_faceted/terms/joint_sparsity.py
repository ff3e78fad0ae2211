"""Joint average sparsity: the weighted l2,1 norm of the SARA coefficients."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from scipy.special import gammaln

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.state import StateSlice, by_band
from pfb_faceted.core.threads import strips
from pfb_faceted.operators.kernels.jit import inlined, kernel
from pfb_faceted.operators.kernels.simd import (
    LANES,
    load,
    maximum,
    minimum,
    pointer,
    splat,
    sqrt,
    store,
)
from pfb_faceted.operators.transforms import wavelets
from pfb_faceted.operators.transforms.wavelets import analyse_row
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.terms.base import Prior, PriorOptions, Step
from pfb_faceted.terms.sara_dictionary import BASIS_SCALE, Dictionary, Stage


def chi_factor(bands: int) -> float:
    """Return the mean plus the standard deviation of the norm of `bands` unit Gaussians."""
    mean = np.sqrt(2) * np.exp(gammaln((bands + 1) / 2) - gammaln(bands / 2))
    return float(mean + np.sqrt(bands - mean**2))


class JointSparsity(Prior):
    """strength · Σ_i weight_i ‖[Ψ†X]_i‖₂, the norm running over bands.

    `strength` is μ, the duals are W and the weights θ in Thouvenin et al., Algorithm 2, lines
    13 and 14. The lists hold the details of each stage, the coarsest approximations, then Dirac.
    """

    step_share = 1.0
    # A voxel has 9.2 duals and 2.7 approximations, and a pixel the weights of those duals.
    bytes_per_voxel = 46
    bytes_per_pixel = 34

    def __init__(self, partition: Partition, strength: float = 0.0) -> None:
        self.partition = partition
        self.strength = strength
        self.noise_norm = chi_factor(partition.nband)
        self.dictionary = Dictionary(partition)
        shapes = [stage.detail_shape for stage in self.dictionary.stages]
        shapes += [coarse.shape[1:] for coarse in self.dictionary.coarsest]
        shapes += [partition.halo.tile.shape]
        self.duals = [partition.zeros(partition.nband, *shape) for shape in shapes]
        self.weights = [partition.zeros(*shape) for shape in shapes]
        for weights in self.weights:
            weights[...] = 1

    @classmethod
    def for_subcube(cls, partition: Partition, options: PriorOptions) -> Self:
        return cls(partition)

    def reset(self) -> None:
        for dual, weights in zip(self.duals, self.weights, strict=True):
            dual[...] = 0
            weights[...] = 1

    def update(self, extrapolated: Float32Array, gradient: Float32Array, step: Step) -> None:
        numbers = (step.size, step.relaxation, self.strength)
        scratch = self.dictionary.scratch

        def visit(stage: Stage, source: Float32Array, start: tuple[int, int], rows: slice) -> None:
            dual = self.duals[stage.index][:, rows]
            weights = self.weights[stage.index][rows]
            row = scratch.rows("details", len(dual), dual.shape[2])
            arrays = stage.coarse[:, rows], row, scratch.lines(stage.index, source)
            _update_details(source, stage.taps, start, *arrays, dual, weights, numbers)

        self.dictionary.analyse(extrapolated, visit)
        for index, coarse in enumerate(self.dictionary.coarsest, len(self.dictionary.stages)):
            _update_rows(coarse, self.duals[index], self.weights[index], numbers)
            coarse[...] = self.duals[index]
        self.dictionary.synthesise(self.duals, gradient)
        self._update_dirac(extrapolated, gradient, step)

    def _update_dirac(self, extrapolated: Float32Array, gradient: Float32Array, step: Step) -> None:
        image = self.partition.halo.interior(extrapolated)
        target = self.partition.halo.interior(gradient)
        numbers = (step.size * BASIS_SCALE, step.relaxation, self.strength)

        def run(span: tuple[int, int]) -> None:
            rows = slice(*span)
            dual = self.duals[-1][:, rows]
            _update_rows(image[:, rows], dual, self.weights[-1][rows], numbers)
            _add_scaled(dual, BASIS_SCALE, target[:, rows])

        self.partition.threads.map(run, strips(image.shape[1], 32))

    def reweight(self, model: Float32Array, floor: float, *, of_peak: bool = False) -> None:
        def visit(stage: Stage, source: Float32Array, start: tuple[int, int], rows: slice) -> None:
            weights = self.weights[stage.index][rows]
            details = np.empty((len(source), *weights.shape), np.float32)
            scratch = self.dictionary.scratch.lines(stage.index, source)
            wavelets.analyse(source, stage.taps, start, stage.coarse[:, rows], details, scratch)
            weights[...] = _norms(details)

        self.dictionary.analyse(model, visit)
        for index, coarse in enumerate(self.dictionary.coarsest, len(self.dictionary.stages)):
            self.weights[index][...] = _norms(coarse)
        self.weights[-1][...] = BASIS_SCALE * _norms(self.partition.halo.interior(model))
        count = len(wavelets.WAVELETS)
        bases = np.r_[np.arange(count).repeat(wavelets.LEVELS), np.arange(count + 1)]
        floors = np.full(count + 1, floor)
        if of_peak:
            peaks = np.full(count + 1, 1e-30)
            np.maximum.at(peaks, bases, [norms.max(initial=0) for norms in self.weights])
            floors *= self.partition.tile_comm.gather(peaks).max(axis=0)
        for norms, own in zip(self.weights, floors.astype(np.float32)[bases], strict=True):
            np.divide(own, own + norms, out=norms)

    def state_slices(self) -> Iterator[StateSlice]:
        """Details are (row, orientation, column), without their padding."""
        stages = self.dictionary.stages
        owners = [stage.halo for stage in stages + stages[wavelets.LEVELS - 1 :: wavelets.LEVELS]]
        for index, tile in enumerate(each.tile for each in [*owners, self.partition.halo]):
            dual = self.duals[index]
            weights = self.weights[index]
            origin: tuple[int, ...] = (tile.top, tile.left)
            if index < len(stages):
                origin = (tile.top, 0, tile.left)
                width = tile.shape[1]
                dual, weights = (
                    each.reshape(*each.shape[:-1], 3, wavelets.padded(width))[..., :width]
                    for each in (dual, weights)
                )
            yield from by_band(f"sparsity/{index}/dual", origin, dual)
            yield StateSlice(f"sparsity/{index}/weights", origin, weights)


def _norms(coefficients: Float32Array) -> Float32Array:
    return np.sqrt(np.einsum("byx,byx->yx", coefficients, coefficients))


@inlined
def _update_row(
    values: Float32Array, dual: Float32Array, weights: Float32Array, numbers: Any
) -> None:
    """Project dual + step · values, (band, column), on each column's ball; then over-relax."""
    bands, columns = dual.shape
    step = splat(numbers[0])
    relaxation = splat(numbers[1])
    strength = splat(numbers[2])
    new = pointer(values)
    old = pointer(dual)
    one = splat(1.0)
    new_step = values.strides[0] // 4
    old_step = dual.strides[0] // 4
    for x in range(0, columns, LANES):
        count = columns - x
        power = splat(0.0)
        for band in range(bands):
            moved = load(old, band * old_step + x, count)
            moved = moved + step * load(new, band * new_step + x, count)
            power = power + moved * moved
        radius = strength * load(pointer(weights), x, count)
        shrink = relaxation * minimum(radius / sqrt(maximum(power, splat(1e-37))), one)
        keep = one - relaxation + shrink
        take = shrink * step
        for band in range(bands):
            moved = keep * load(old, band * old_step + x, count)
            moved = moved + take * load(new, band * new_step + x, count)
            store(old, band * old_step + x, count, moved)


@kernel("void(f4[:,:,:], f4[:,:,:], f4[:,:], UniTuple(f8,3))")
def _update_rows(
    values: Float32Array, dual: Float32Array, weights: Float32Array, numbers: Any
) -> None:
    for row in range(dual.shape[1]):
        _update_row(values[:, row], dual[:, row], weights[row], numbers)


@kernel(
    "void(f4[:,:,:], f4[:,::1], UniTuple(i8,2), f4[:,:,:], f4[:,:], f4[:,::1],"
    " f4[:,:,:], f4[:,:], UniTuple(f8,3))"
)
def _update_details(
    source: Float32Array,
    taps: Float32Array,
    start: Any,
    coarse: Float32Array,
    details: Float32Array,
    scratch: Float32Array,
    dual: Float32Array,
    weights: Float32Array,
    numbers: Any,
) -> None:
    for row in range(dual.shape[1]):
        here = (start[0] + 2 * row, start[1])
        analyse_row(source, taps, here, coarse[:, row], details, scratch, dual[:, row])
        _update_row(details, dual[:, row], weights[row], numbers)


@kernel("void(f4[:,:,:], f4, f4[:,:,:])")
def _add_scaled(values: Float32Array, scale: float, target: Float32Array) -> None:
    bands, rows, columns = values.shape
    for band in range(bands):
        for row in range(rows):
            source = pointer(values[band, row])
            to = pointer(target[band, row])
            for x in range(0, columns, LANES):
                count = columns - x
                store(to, x, count, load(to, x, count) + splat(scale) * load(source, x, count))
