"""Sparsity within each band: Σ_l μ_l ‖W_s x_l‖₁. Each rank handles its own bands."""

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

# Updates a part of the (plane, y, x) duals in place, given the model's matching coefficients.
Move = Callable[[Float32Array, Float32Array], None]


class SpatialSparsity:
    """W_s is the eight Daubechies bases, each orthonormal, or the starlet.

    Args:
        partition: which bands this rank holds.
        orders: 1, or 3 with the derivatives; see `l1_dual_step`.
        basis: daubechies or starlet.

    Attributes:
        dual: (own band, order, coefficient) float32.
    """

    def __init__(self, partition: Partition, orders: int, basis: str) -> None:
        self._partition = partition
        basis_type = _Starlet if basis == "starlet" else _Daubechies
        self._basis = basis_type(partition.image.shape)
        self.dual = partition.zeros(len(partition.own_bands), orders, self._basis.size)
        self._ones = np.ones((1, 3 * wavelets.padded(partition.image.shape[1])), np.float32)

    def update(
        self, cube: Float32Array, gradient: Float32Array, step: Step, strengths: Float32Array
    ) -> None:
        """Take the dual step at `cube`, and add W_s† dual to `gradient`.

        Args:
            cube: the (own band, order, y, x) float32 model.
            gradient: of the same shape and dtype.
            step: the dual step size and over-relaxation.
            strengths: the (own band,) float32 l1 weights μ_l.
        """
        threads = self._partition.threads
        count, orders, *shape = cube.shape

        def run(span: tuple[int, int]) -> None:
            bands = slice(*span)
            radii = strengths[bands] / np.float32(self._basis.scale)

            def move(dual: Float32Array, values: Float32Array) -> None:
                dual = dual.reshape(-1, orders, *dual.shape[1:])
                values = values.reshape(-1, orders, *values.shape[1:])
                saturate(dual, values, radii, self._ones, step.size, step.relaxation, BY_SPATIAL)

            planes = cube[bands].reshape(-1, *shape)
            target = gradient[bands].reshape(-1, *shape)
            duals = self.dual[bands].reshape(len(planes), -1)
            self._basis.update(planes, duals, move, target)

        bands_in_cache = _TASK // (orders * self._partition.image.size)
        bands_per_task = max(min(bands_in_cache, count // threads.count), 1)
        threads.map(run, strips(count, bands_per_task))


class _Daubechies(threading.local):
    """The Daubechies bases. Each thread keeps a `Dictionary` for each number of planes."""

    scale = BASIS_SCALE

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = shape
        single_plane = Dictionary(Partition((1, *shape)))
        self._dictionaries = {1: single_plane}
        self._shapes = [stage.detail_shape for stage in single_plane.stages]
        self._shapes += [coarse.shape[1:] for coarse in single_plane.coarsest]
        sizes = (wavelets.padded(rows * columns) for rows, columns in self._shapes)
        *self._starts, self.size = [0, *accumulate(sizes)]

    def update(
        self, planes: Float32Array, dual: Float32Array, move: Move, gradient: Float32Array
    ) -> None:
        """Move the (plane, coefficient) `dual` at (plane, y, x) `planes`; add its adjoint."""
        count = len(planes)
        if count not in self._dictionaries:
            self._dictionaries[count] = Dictionary(Partition((count, *self._shape)))
        dictionary = self._dictionaries[count]
        duals = [
            dual[:, start : start + rows * columns].reshape(count, rows, columns)
            for start, (rows, columns) in zip(self._starts, self._shapes, strict=True)
        ]

        def visit(stage: Stage, source: Float32Array, start: tuple[int, int], rows: slice) -> None:
            own = duals[stage.index][:, rows]
            lines = dictionary.scratch.lines(stage.index, source)
            details = dictionary.scratch.rows("details", *own.shape)
            wavelets.analyse(source, stage.taps, start, stage.coarse[:, rows], details, lines)
            move(own, details)

        dictionary.analyse(planes, visit)
        for own, coarse in zip(duals[len(dictionary.stages) :], dictionary.coarsest, strict=True):
            move(own, coarse)
            coarse[...] = own
        dictionary.synthesise(duals, gradient)


class _Starlet:
    """The isotropic undecimated wavelet transform, with the interface of `_Daubechies`."""

    scale = 1.0

    def __init__(self, shape: tuple[int, int]) -> None:
        self.size = starlet.SCALES * shape[0] * shape[1]

    def update(
        self, planes: Float32Array, dual: Float32Array, move: Move, gradient: Float32Array
    ) -> None:
        scales = np.empty((len(planes), starlet.SCALES, *planes.shape[1:]), np.float32)
        for plane, own in zip(planes, scales, strict=True):
            starlet.analyse(plane, own)
        shape = len(planes), -1, planes.shape[2]
        move(dual.reshape(shape), scales.reshape(shape))
        for own, target in zip(dual.reshape(scales.shape), gradient, strict=True):
            starlet.add_adjoint(own, target)
