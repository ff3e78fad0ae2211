"""Sparsity within each band: Σ_l μ_l ‖W_s x_l‖₁, held by the bands' owners."""

import threading
from collections.abc import Callable
from itertools import accumulate

import numpy as np

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.core.threads import strips
from pfb_faceted.operators.transforms import starlet, wavelets
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.solvers.muffin.l1_dual_step import BY_SPATIAL, saturate
from pfb_faceted.terms.base import Step
from pfb_faceted.terms.sara_dictionary import BASIS_SCALE, Dictionary, Stage

# Voxels in a task: enough to hide the cost of Python's calls, and few enough for the cache.
_TASK = 2**19

# Takes a part of the (plane, y, x) duals, and the coefficients that belong to it.
Move = Callable[[Float32Array, Float32Array], None]


class SpatialSparsity:
    """W_s is the eight Daubechies bases, each orthonormal, or the starlet.

    Attributes:
        dual: (own band, order, coefficient).
    """

    def __init__(self, partition: Partition, orders: int, basis: str) -> None:
        self._partition = partition
        self._basis = (_Starlet if basis == "starlet" else _Daubechies)(partition.image.shape)
        self.dual = wavelets.aligned_zeros(len(partition.own_bands), orders, self._basis.size)
        self._ones = np.ones((1, 3 * wavelets.padded(partition.image.shape[1])), np.float32)

    def update(
        self, cube: Float32Array, gradient: Float32Array, step: Step, strengths: Float32Array
    ) -> None:
        """As `Term.update`, on (own band, order, y, x) cubes, with an (own band,) μ_l."""
        threads, (count, orders, *shape) = self._partition.threads, cube.shape

        def run(span: tuple[int, int]) -> None:
            bands = slice(*span)
            radii = strengths[bands] / np.float32(self._basis.scale)

            def move(*arrays: Float32Array) -> None:
                pair = (each.reshape(-1, orders, *each.shape[1:]) for each in arrays)
                saturate(*pair, radii, self._ones, step.size, step.relaxation, BY_SPATIAL)

            planes, target = (each[bands].reshape(-1, *shape) for each in (cube, gradient))
            self._basis.update(planes, self.dual[bands].reshape(len(planes), -1), move, target)

        most = min(_TASK // (orders * self._partition.image.size), count // threads.count)
        threads.map(run, strips(count, max(most, 1)))


class _Daubechies(threading.local):
    """Each thread has its own dictionaries, by their number of planes."""

    scale = BASIS_SCALE

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape, self._dictionaries = shape, {1: Dictionary(Partition((1, *shape)))}
        one = self._dictionaries[1]
        self._shapes = [stage.detail_shape for stage in one.stages]
        self._shapes += [coarse.shape[1:] for coarse in one.coarsest]
        sizes = (wavelets.padded(rows * columns) for rows, columns in self._shapes)
        *self._starts, self.size = [0, *accumulate(sizes)]

    def update(
        self, planes: Float32Array, dual: Float32Array, move: Move, gradient: Float32Array
    ) -> None:
        if (count := len(planes)) not in self._dictionaries:
            self._dictionaries[count] = Dictionary(Partition((count, *self._shape)))
        dictionary = self._dictionaries[count]
        duals = [
            dual[:, start : start + rows * columns].reshape(count, rows, columns)
            for start, (rows, columns) in zip(self._starts, self._shapes, strict=True)
        ]

        def visit(stage: Stage, source: Float32Array, start: tuple[int, int], rows: slice) -> None:
            own, lines = duals[stage.index][:, rows], dictionary.scratch.lines(stage.index, source)
            details = dictionary.scratch.rows("details", *own.shape)
            wavelets.analyse(source, stage.taps, start, stage.coarse[:, rows], details, lines)
            move(own, details)

        dictionary.analyse(planes, visit)
        for own, coarse in zip(duals[len(dictionary.stages) :], dictionary.coarsest, strict=True):
            move(own, coarse)
            coarse[...] = own
        dictionary.synthesise(duals, gradient)


class _Starlet:
    scale = 1.0

    def __init__(self, shape: tuple[int, int]) -> None:
        self.size = starlet.SCALES * shape[0] * shape[1]

    def update(
        self, planes: Float32Array, dual: Float32Array, move: Move, gradient: Float32Array
    ) -> None:
        scales = np.empty((len(planes), starlet.SCALES, *planes.shape[1:]), np.float32)
        for plane, own in zip(planes, scales, strict=True):
            starlet.analyse(plane, own)
        move(*(each.reshape(len(planes), -1, planes.shape[2]) for each in (dual, scales)))
        for own, target in zip(dual.reshape(scales.shape), gradient, strict=True):
            starlet.add_adjoint(own, target)
