"""The primal-dual forward-backward iteration."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.core.state import StateSlice
from pfb_faceted.core.threads import strips
from pfb_faceted.operators.kernels.jit import kernel
from pfb_faceted.operators.kernels.simd import pointer
from pfb_faceted.terms.base import Step, Term
from pfb_faceted.terms.data import DataTerm

# Factors on the dual steps of the data, and of the priors over a whole period. The two then act
# on different time scales, so their shares may sum to more than one. At 2.5 the priors oscillate.
_GAINS_WITH_PERIOD = 1.6, 1.2


class PrimalDual:
    """Minimises Σ_i f_i(K_i X) over X ≥ 0 (Thouvenin et al., Algorithm 2).

        dual_i ← prox of σ_i f_i* at dual_i + σ_i K_i X̌
        X⁺ ← max(0, X - τ Σ_i K_i† dual_i),    X̌ ← 2X⁺ - X

    It converges when τ Σ σ_i ‖K_i‖² < 1. Every ‖K_i‖ is at most one, so σ_i = 0.99 share_i / τ
    will do for shares that sum to one. That leaves τ, `primal_step`, free to balance the primal
    against the duals.

    `l1_weight` is a (y, x) cost of flux on this rank's tile, which is part of the primal step.

    Args:
        shares: that of the data, then of each prior, up to a common factor.
        allowed: (band or 1, y, x) pixels of the tile that may hold flux.
    """

    def __init__(
        self,
        data: DataTerm,
        priors: Sequence[Term],
        shares: Sequence[float],
        primal_step: float,
        allowed: NDArray[np.bool_],
    ) -> None:
        self.partition, self.data, self.priors, self.primal_step = (
            data.partition,
            data,
            priors,
            primal_step,
        )
        self.shares = [0.99 * share / sum(shares) for share in shares]
        self.model, self.extrapolated = self.partition.new_haloed(), self.partition.new_haloed()
        self._gradient, self._prior_gradient = (
            self.partition.new_haloed(),
            self.partition.new_haloed(),
        )
        self.l1_weight: Float32Array = np.zeros(self.partition.halo.tile.shape, np.float32)
        self._allowed = allowed
        self._squares = np.zeros(2)

    def step(self, relaxation: float = 1.0, period: int = 1, count: int = 0) -> None:
        """Iterate once. The priors work while the data term's planes travel.

        A `relaxation` in (1, 2) goes past each update. The model may then be slightly negative
        until a plain step follows.

        The priors' duals move only if `count` is a multiple of `period`, and pull unchanged in
        between. The fixed point is the same, but only a period of one is proven to reach it.
        """
        data_gain, prior_gain = _GAINS_WITH_PERIOD if period > 1 else (1, 1)
        data_size, *sizes = (share / self.primal_step for share in self.shares)
        data_step = Step(data_gain * data_size, relaxation)
        data = self.data.updating(self.extrapolated, self._gradient, data_step)
        if count % period == 0:
            self._prior_gradient[...] = 0
            self.partition.halo.exchange(self.extrapolated)()
            for prior, size in zip(self.priors, sizes, strict=True):
                next(data, None)
                step = Step(prior_gain * size / period, relaxation)
                prior.update(self.extrapolated, self._prior_gradient, step)
            self.partition.halo.accumulate(self._prior_gradient)()
        for _ in data:
            pass
        self._squares = self._descend(relaxation)

    def last_change(self) -> float:
        """Return ‖X⁺ - X‖ / ‖X⁺‖ of the last step."""
        return self._relative(self._squares)

    def add_planes(self, planes: Float32Array) -> None:
        """Add (own band, y, x) planes, the same on all of a crew, to the model."""
        for haloed in (self.model, self.extrapolated):
            self.partition.add_planes(planes * self.partition.band_comm.is_root, haloed)()

    def model_slices(self) -> Iterator[StateSlice]:
        return self.partition.state_slices("model", self.partition.halo.interior(self.model))

    def state_slices(self) -> Iterator[StateSlice]:
        yield from self.model_slices()
        yield from self.partition.state_slices("price", self.l1_weight[None])
        yield from self.partition.state_slices(
            "extrapolated", self.partition.halo.interior(self.extrapolated)
        )
        yield from self.partition.state_slices(
            "prior_pull", self.partition.halo.interior(self._prior_gradient)
        )
        yield from self.data.state_slices()
        for prior in self.priors:
            yield from prior.state_slices()

    def change_from(self, tile: Float32Array) -> float:
        """Return ‖X - earlier‖ / ‖X‖, given this rank's (band, y, x) tile of the earlier model."""
        sums = np.zeros(2)
        for now, then in zip(self.partition.halo.interior(self.model), tile, strict=True):
            sums += [np.sum(np.square(plane), dtype=np.float64) for plane in (now - then, now)]
        return self._relative(sums)

    def _relative(self, squares: Float64Array) -> float:
        moved, size = self.partition.comm.sum(squares)
        return float(np.sqrt(moved / size)) if size else float(moved > 0)

    def _descend(self, relaxation: float) -> Float64Array:
        tiles: list[Any] = [
            self.partition.halo.interior(f)
            for f in (self.model, self.extrapolated, self._gradient, self._prior_gradient)
        ]
        tiles += [self.l1_weight[None], self._allowed]

        def run(rows: tuple[int, int]) -> tuple[float, float]:
            return _descend(*(t[:, slice(*rows)] for t in tiles), self.primal_step, relaxation)

        sums = self.partition.threads.map(run, strips(tiles[0].shape[1], 64))
        return np.sum([(0.0, 0.0), *sums], axis=0)


@kernel("UniTuple(f8,2)(f4[:,:,:], f4[:,:,:], f4[:,:,:], f4[:,:,:], f4[:,:,:], b1[:,:,:], f4, f4)")
def _descend(
    model: Float32Array,
    extrapolated: Float32Array,
    gradient: Float32Array,
    prior_gradient: Float32Array,
    l1_weight: Float32Array,
    allowed: Any,
    step: float,
    relaxation: float,
) -> tuple[float, float]:
    """Take the projected step and clear `gradient`; return ‖X⁺ - X‖² and ‖X⁺‖²."""
    bands, height, width = model.shape
    zero, moved, size = np.float32(0), 0.0, 0.0
    for band in range(bands):
        for y in range(height):
            old, ahead = pointer(model[band, y]), pointer(extrapolated[band, y])
            slope, row_moved, row_size = pointer(gradient[band, y]), zero, zero
            cost, is_allowed = pointer(l1_weight[0, y]), allowed[band % len(allowed), y]
            more = pointer(prior_gradient[band, y])
            for x in range(width):
                new = old[x] - step * (slope[x] + more[x] + cost[x])
                new = max(new, zero) if is_allowed[x] else zero
                change = new - old[x]
                relaxed = old[x] + relaxation * change
                # Over-relaxed pixels approach zero geometrically, and subnormals are slow.
                old[x] = relaxed if abs(relaxed) > np.float32(1e-15) else zero
                ahead[x], slope[x] = new + change, zero
                row_moved += change * change
                row_size += new * new
            moved, size = moved + float(row_moved), size + float(row_size)
    return moved, size
