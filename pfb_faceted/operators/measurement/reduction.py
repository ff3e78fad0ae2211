"""Dimensionality reduction (Thouvenin et al., section 6.2), with a pillbox as gridding kernel.

The embedding takes the weighted mean over each cell of the twice oversampled uv grid. No
visibility counts in two cells, so the noise of the whitened means is white. A row of the
holographic matrix is fixed by where the cell's visibilities lie, and is kept as the Legendre
moments of those positions.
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

OVERSAMPLING = 2
# Legendre polynomials along each axis of a cell.
ORDERS = 6
# The int16 that stands for a moment of one.
MOMENT_UNIT = 32767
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
# A w-layer's thickness, as the w-term's phase at the corner in radians.
_LAYER_PHASE = 0.1
# The most w-layers on each side of w = 0.
_MOST_LAYERS = 4
# The rms phase across a cell of a source at the corner.
_CORNER_PHASE = 0.64
# The noise is measured on this share of at most so many cells, but on no fewer than these.
_FAINTEST = 0.2
_CELLS_FOR_NOISE = 50_000
_FEW = 200
# The columns of a cell's weighted sums that follow the moments: grid row and column, w, w² and
# |V|². From _VALUES on are the real and imaginary parts of V, V · row offset and V · column offset.
_ROW, _COLUMN, _W, _W_SQUARED, _POWER, _VALUES = range(ORDERS**2, ORDERS**2 + 6)

Cells = NDArray[Any]


@dataclass(frozen=True)
class ReducedBand:
    """One band's reduced visibilities.

    Attributes:
        cells: (cell,) records of the dtype CELL.
        variances, degrees_of_freedom: (block,) as in `Reduction`.
        share: the fraction of the weight, the holographic matrix's trace, in these cells.
        w_error: the rms relative error in the means of a source at the image's corner.
    """

    cells: Cells
    variances: Float64Array
    degrees_of_freedom: Float64Array
    share: float
    w_error: float


def reduce_band(grid: ImageGrid, visibilities: Visibilities, share: float) -> ReducedBand:
    """Return the cells of greatest weight that together hold the fraction `share` of it.

    All ranks of the band communicator must call this, and all get the same result.
    """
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
    means = np.divide(sums, weight[:, None], out=sums)
    block_count = len(visibilities.blocks)

    cells = np.zeros(len(groups), CELL)
    cells["block"] = groups.keys % block_count
    cells["cell"] = np.rint(means[:, _ROW:_W])
    cells["w"] = means[:, _W]
    cells["weight"] = weight
    cells["data"] = (means[:, _VALUES] + 1j * means[:, _VALUES + 1]) * np.sqrt(weight)
    cells["moments"] = np.rint(means[:, :_ROW] * MOMENT_UNIT).reshape(-1, ORDERS, ORDERS)

    blocks = (np.flatnonzero(cells["block"] == block) for block in range(block_count))
    noise = [_noise(means, weight, groups.counts, block_cells) for block_cells in blocks]
    variances, degrees_of_freedom = np.transpose(noise)

    w_variances = np.maximum(means[:, _W_SQUARED] - means[:, _W] ** 2, 0)
    phase = grid.w_phase(np.average(w_variances, weights=weight) ** 0.5)
    w_error = min(phase * (_CORNER_PHASE + phase / 2), 1.0)

    kept = _heaviest(weight, share)
    kept_share = weight[kept].sum() / weight.sum()
    return ReducedBand(cells[kept], variances, degrees_of_freedom, kept_share, w_error)


def visibilities_from(
    grid: ImageGrid, cells: Cells, facts: Float64Array, first: int, band_comm: Communicator
) -> Visibilities:
    """Return this rank's part of a band's cells as visibilities.

    Args:
        cells: (cell,) consecutive records of the dtype CELL.
        facts: (block, 4) each block's key, then the `counts`, `variances` and
            `degrees_of_freedom` of `Reduction`.
        first: the index of `cells[0]` among all the band's cells.
    """
    moments = np.array(cells["moments"])
    weight = np.array(cells["weight"], np.float32)
    centroids = cells["cell"] + moments[:, [1, 0], [0, 1]] / (2 * MOMENT_UNIT)
    v, u = (centroids / (OVERSAMPLING * grid.cell * np.array(grid.shape))).T
    block_keys = facts[:, 0]
    blocks = Groups.of(block_keys[cells["block"]].astype(np.int64), band_comm)
    counts, variances, degrees_of_freedom = facts[np.isin(block_keys, blocks.keys), 1:].T
    return Visibilities(
        np.column_stack([u, v, cells["w"]]),
        cells["data"] / np.sqrt(weight),
        weight,
        Groups.of(first + np.arange(len(cells)), band_comm),
        blocks,
        reduction=Reduction(
            np.array(cells["cell"]), moments, counts, variances, degrees_of_freedom
        ),
    )


def _groups(grid: ImageGrid, visibilities: Visibilities) -> Groups:
    """Group the visibilities by uv cell, w-layer and data block."""
    local_max_w = max(
        (np.abs(visibilities.uvw[at][:, 2]).max() for at in visibilities.spans()), default=0
    )
    max_w = max(visibilities.band_comm.gather(local_max_w).max(), 1e-30)
    layers = min(grid.w_phase(1) / _LAYER_PHASE, _MOST_LAYERS / max_w)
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
    cell_means = means[chosen]
    moments = cell_means[:, :_ROW].reshape(-1, ORDERS, ORDERS)
    values = cell_means[:, _VALUES:].copy()
    mean, *first_moments = values.view(complex).T

    # The covariance of the positions in each cell, from their Legendre moments.
    centre = moments[:, [1, 0], [0, 1]]
    mixed = moments[:, 1, 1]
    down, across = (2 * moments[:, [2, 0], [0, 2]].T + 1) / 3
    second_moments = np.array([[down, mixed], [mixed, across]]).transpose(2, 0, 1)
    spreads, axes = np.linalg.eigh(second_moments - centre[:, None] * centre[..., None])

    # Fit a slope along each principal axis on which the positions differ.
    covariance = np.transpose(first_moments) - mean[:, None] * centre
    along_axes = np.einsum("ca,cab->cb", covariance, axes)
    is_fitted = spreads > 1e-6
    slope_power = np.sum(np.abs(along_axes) ** 2 / np.where(is_fitted, spreads, np.inf), axis=1)
    chi2 = weight[chosen] * (cell_means[:, _POWER] - np.abs(mean) ** 2 - slope_power)
    degrees_of_freedom = counts[chosen] - 1 - is_fitted.sum(axis=1)
    is_used = degrees_of_freedom > 0
    if not is_used.any():
        return 2.0, 0.0  # What weights that are true inverse variances imply.

    sky_power = np.abs(mean) ** 2 + slope_power
    curvature = sky_power * spreads[:, 1] ** 2 * weight[chosen] / counts[chosen]
    quantile = max(_FAINTEST, min(_FEW / is_used.sum(), 1))
    is_used &= curvature <= np.quantile(curvature[is_used], quantile)
    variances = np.maximum(chi2[is_used], 0) / gammaincinv(degrees_of_freedom[is_used], 0.5)
    total_degrees_of_freedom = is_used.sum() * np.median(degrees_of_freedom[is_used]) / 2
    return float(np.median(variances)), float(total_degrees_of_freedom)


@kernel("void(i4[::1], f8[:,::1], c8[::1], f4[::1], UniTuple(f8,2), f8[:,::1])")
def _add(
    labels: Any,
    uvw: Float64Array,
    vis: Complex64Array,
    weight: Float32Array,
    scales: Any,
    sums: Float64Array,
) -> None:
    """Add each visibility, mirrored to v ≥ 0, to the weighted sums of its cell."""
    legendre = np.ones((2, ORDERS))
    for sample, label in enumerate(labels):
        sign = -1.0 if uvw[sample, 1] < 0 else 1.0
        own = sums[label]
        share = np.float64(weight[sample])
        w = sign * uvw[sample, 2]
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
        real = np.float64(vis[sample].real)
        imaginary = sign * vis[sample].imag
        own[_W] += share * w
        own[_W_SQUARED] += share * w * w
        own[_POWER] += share * (real**2 + imaginary**2)
        for k, lever in enumerate((1.0, legendre[0, 1], legendre[1, 1])):
            own[_VALUES + 2 * k] += share * lever * real
            own[_VALUES + 2 * k + 1] += share * lever * imaginary
