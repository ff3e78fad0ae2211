"""Dimensionality reduction (Thouvenin et al., section 6.2), with a pillbox as gridding kernel.

The embedding takes the weighted mean over each cell of the twice oversampled uv grid. No sample
counts in two cells, so the noise of the whitened means is white. A row of the holographic matrix
is fixed by where the cell's samples lie, and is kept as the moments of those positions.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv

from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.geometry import (
    Complex64Array,
    Float32Array,
    Float64Array,
    ImageGrid,
    IndexArray,
)
from pfb_faceted.core.groups import Groups
from pfb_faceted.core.visibilities import Reduction, Visibilities
from pfb_faceted.operators.kernels.jit import kernel
from pfb_faceted.operators.measurement.averaging import cut

OVERSAMPLING, ORDERS, MOMENT_UNIT = 2, 6, 32767
CELL = np.dtype(
    [
        ("block", "<i4"),
        ("cell", "<i4", 2),
        ("w", "<f4"),
        ("weight", "<f4"),
        ("data", "<c8"),
        ("moments", "<i2", (ORDERS, ORDERS)),
    ]
)
_CROWDED_OVERSAMPLING = 6
# A layer's depth, as the w-term's phase at the corner in radians, and the most on each side of 0.
_THIN, _MOST_LAYERS = 0.1, 4
# The rms phase across a cell of a source at the corner.
_CORNER_PHASE = 0.64
# The noise is measured on this share of at most so many cells, but on no fewer than these.
_FAINTEST, _CELLS_FOR_NOISE, _FEW = 0.2, 50_000, 200
# The columns of the sums that follow the moments.
_ROW, _COLUMN, _W, _W_SQUARED, _POWER, _VALUES = range(ORDERS**2, ORDERS**2 + 6)

Cells = NDArray[Any]


@dataclass(frozen=True)
class ReducedBand:
    """One band's cells, of the type CELL.

    Attributes:
        variances, degrees_of_freedom: (block,) as in `Reduction`.
        share: that of the weight, which is the holographic matrix's trace, in these cells.
        w_error: the rms relative error in the means of a source at the image's corner.
    """

    cells: Cells
    variances: Float64Array
    degrees_of_freedom: Float64Array
    share: float
    w_error: float


def reduce_band(grid: ImageGrid, visibilities: Visibilities, share: float) -> ReducedBand:
    """Return the heaviest cells that hold `share` of the weight, the same on all of a crew."""
    groups = _groups(grid, visibilities)
    sums = np.zeros((len(groups), _VALUES + 6))
    scales = OVERSAMPLING * grid.cell * grid.ny, OVERSAMPLING * grid.cell * grid.nx
    for at in visibilities.spans():
        _add(
            groups.labels[at],
            visibilities.uvw[at],
            visibilities.vis[at],
            visibilities.weight[at],
            scales,
            sums,
        )
    sums = visibilities.band_comm.sum(sums)
    weight = sums[:, 0].copy()
    sums /= weight[:, None]
    cells = np.zeros(len(groups), CELL)
    cells["block"], cells["cell"] = (
        groups.keys % len(visibilities.blocks),
        np.rint(sums[:, _ROW:_W]),
    )
    cells["w"], cells["weight"] = sums[:, _W], weight
    cells["data"] = (sums[:, _VALUES] + 1j * sums[:, _VALUES + 1]) * np.sqrt(weight)
    cells["moments"] = np.rint(sums[:, :_ROW] * MOMENT_UNIT).reshape(-1, ORDERS, ORDERS)
    blocks = (np.flatnonzero(cells["block"] == block) for block in range(len(visibilities.blocks)))
    variances, degrees_of_freedom = np.transpose(
        [_noise(sums, weight, groups.counts, own) for own in blocks]
    )
    spread = np.average(np.maximum(sums[:, _W_SQUARED] - sums[:, _W] ** 2, 0), weights=weight)
    phase, kept = grid.w_phase(spread**0.5), _heaviest(weight, share)
    error = min(phase * (_CORNER_PHASE + phase / 2), 1.0)
    return ReducedBand(
        cells[kept], variances, degrees_of_freedom, weight[kept].sum() / weight.sum(), error
    )


def visibilities_from(
    grid: ImageGrid, cells: Cells, facts: Float64Array, first: int, band_comm: Communicator
) -> Visibilities:
    """Return this rank's run of a band's cells, which begins at `first`, as samples.

    `facts` is (block, 4): the key, and the counts, variances and freedom of `Reduction`.
    """
    moments, weight = np.array(cells["moments"]), np.array(cells["weight"], np.float32)
    centroids = cells["cell"] + moments[:, [1, 0], [0, 1]] / (2 * MOMENT_UNIT)
    v, u = (centroids / (OVERSAMPLING * grid.cell * np.array(grid.shape))).T
    blocks = Groups.of(facts[cells["block"], 0].astype(np.int64), band_comm)
    present = facts[np.isin(facts[:, 0], blocks.keys), 1:]
    return Visibilities(
        np.column_stack([u, v, cells["w"]]),
        cells["data"] / np.sqrt(weight),
        weight,
        Groups.of(first + np.arange(len(cells)), band_comm),
        blocks,
        reduction=Reduction(np.array(cells["cell"]), moments, *present.T),
    )


def _groups(grid: ImageGrid, visibilities: Visibilities) -> Groups:
    own = max((np.abs(visibilities.uvw[at, 2]).max() for at in visibilities.spans()), default=0)
    deepest = max(visibilities.band_comm.gather(own).max(), 1e-30)
    layers = min(grid.w_phase(1) / _THIN, _MOST_LAYERS / deepest)
    cells = cut(grid, visibilities, OVERSAMPLING, _CROWDED_OVERSAMPLING, layers)
    count = np.intp(len(visibilities.blocks))
    return visibilities.grouped(
        lambda at: cells.labels[at] * count + visibilities.blocks.labels[at]
    )


def _heaviest(weight: Float64Array, share: float) -> IndexArray:
    order = np.argsort(-weight, kind="stable")
    before = np.cumsum(weight[order]) - weight[order]
    return np.sort(order if share == 1 else order[before < share * weight.sum()])


def _noise(
    means: Float64Array, weight: Float64Array, counts: Float64Array, chosen: IndexArray
) -> tuple[float, float]:
    """Return the variance about a plane fitted in each cell, and its degrees of freedom.

    It is the median over the cells in which the sky can curve least: the faint and the small.
    The noise about a plane is independent of that plane, so the choice does not bias it.
    """
    chosen = chosen[counts[chosen] > 1]
    chosen = chosen[:: len(chosen) // _CELLS_FOR_NOISE + 1]
    own = means[chosen]
    moments, values = own[:, :_ROW].reshape(-1, ORDERS, ORDERS), own[:, _VALUES:].copy()
    mean, *leaning = values.view(complex).T
    centre, mixed = moments[:, [1, 0], [0, 1]], moments[:, 1, 1]
    down, across = (2 * moments[:, [2, 0], [0, 2]].T + 1) / 3
    second = np.array([[down, mixed], [mixed, across]]).transpose(2, 0, 1)
    spreads, axes = np.linalg.eigh(second - centre[:, None] * centre[..., None])
    slopes = np.einsum("ca,cab->cb", np.transpose(leaning) - mean[:, None] * centre, axes)
    is_fitted = spreads > 1e-6
    fitted = np.sum(np.abs(slopes) ** 2 / np.where(is_fitted, spreads, np.inf), axis=1)
    left = weight[chosen] * (own[:, _POWER] - np.abs(mean) ** 2 - fitted)
    degrees_of_freedom = counts[chosen] - 1 - is_fitted.sum(axis=1)
    if not (has := degrees_of_freedom > 0).any():
        return 2.0, 0.0  # What true weights imply.
    curving = (np.abs(mean) ** 2 + fitted) * spreads[:, 1] ** 2 * weight[chosen] / counts[chosen]
    has &= curving <= np.quantile(curving[has], max(_FAINTEST, min(_FEW / has.sum(), 1)))
    ratios = np.maximum(left[has], 0) / gammaincinv(degrees_of_freedom[has], 0.5)
    return float(np.median(ratios)), float(has.sum() * np.median(degrees_of_freedom[has]) / 2)


@kernel("void(i4[::1], f8[:,::1], c8[::1], f4[::1], UniTuple(f8,2), f8[:,::1])")
def _add(
    labels: Any,
    uvw: Float64Array,
    vis: Complex64Array,
    weight: Float32Array,
    scales: Any,
    sums: Float64Array,
) -> None:
    legendre = np.ones((2, ORDERS))
    for sample, label in enumerate(labels):
        sign = -1.0 if uvw[sample, 1] < 0 else 1.0
        own, share, w = sums[label], np.float64(weight[sample]), sign * uvw[sample, 2]
        for axis in range(2):
            position = sign * uvw[sample, 1 - axis] * scales[axis]
            own[_ROW + axis] += share * np.rint(position)
            terms = legendre[axis]
            terms[1] = 2 * (position - np.rint(position))
            for n in range(1, ORDERS - 1):
                terms[n + 1] = ((2 * n + 1) * terms[1] * terms[n] - n * terms[n - 1]) / (n + 1)
        for down in range(ORDERS):
            for across in range(ORDERS):
                own[down * ORDERS + across] += share * legendre[0, down] * legendre[1, across]
        real, imaginary = np.float64(vis[sample].real), sign * vis[sample].imag
        own[_W] += share * w
        own[_W_SQUARED] += share * w * w
        own[_POWER] += share * (real**2 + imaginary**2)
        for k, lever in enumerate((1.0, legendre[0, 1], legendre[1, 1])):
            own[_VALUES + 2 * k] += share * lever * real
            own[_VALUES + 2 * k + 1] += share * lever * imaginary
