"""The standard errors that thermal noise gives the components.

Their fit does not use natural weights, so its covariance is H⁻¹ V H⁻¹, where H is the curvature and
V the covariance of the gradient. Neighbours and the prior on the widths are allowed for; the
diffuse cube is taken as known.
"""

from collections.abc import Mapping

import numpy as np

from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.sky.components import SHAPE_PARAMETERS, Components, envelopes
from pfb_faceted.solvers.components.band_view import BandView
from pfb_faceted.solvers.components.newton import (
    RIDGE,
    ROUND,
    as_round,
    curvature_of,
    neighbours_of,
    width_prior,
)
from pfb_faceted.solvers.problem import Problem

# The errors of the row, of the column, and of the variances along the minor and major axes; then
# the fractional error that the shape's uncertainty gives the fluxes of all bands alike.
SHAPE_ERRORS = 5


def errors_of(
    problem: Problem, views: Mapping[int, BandView], components: Components, beam: Float64Array
) -> Float64Array:
    """Return (component, SHAPE_ERRORS + band) standard errors. Collective.

    A band's column is the error of its flux for a known shape, and zero if it has no data.
    """
    partition = problem.partition
    count = len(components)
    own = np.zeros((len(partition.own_bands), count))
    for index, view in views.items():
        powers = envelopes(components.shapes, *view.probes) ** 2 + 1e-30
        variances = np.mean(powers * view.probe_variances, axis=1) / powers.mean(axis=1) ** 2
        own[index] = np.sqrt(variances / view.precision)
    of_fluxes = partition.every_band(own, (count,)).T
    snrs = np.divide(components.fluxes, of_fluxes, out=0 * of_fluxes, where=of_fluxes > 0)
    independent = 1 / (np.sum(snrs**2, axis=1) + 1e-30)

    of_scales = np.zeros(count)
    of_shapes = np.zeros((count, SHAPE_PARAMETERS, SHAPE_PARAMETERS))
    for members in neighbours_of(components, beam):
        of_scales[members], of_shapes[members] = _covariances(
            problem, views, components, members, beam
        )
    common = np.sqrt(np.maximum(of_scales - independent, 0))
    return np.column_stack([shape_errors(components, of_shapes), common, of_fluxes])


def shape_errors(components: Components, covariances: Float64Array) -> Float64Array:
    """Return the first four of SHAPE_ERRORS, given the shapes' (component, 5, 5) covariances."""
    down, across = components.axes()[1].transpose(1, 0, 2)
    # The (component, axis, 3) derivatives of the variance along an axis by the covariance.
    along = np.stack([down**2, across**2, 2 * down * across], axis=-1)
    of_axes = np.sum(along @ covariances[:, 2:, 2:] * along, axis=-1)
    of_position = np.diagonal(covariances, axis1=1, axis2=2)[:, :2]
    return np.sqrt(np.maximum(np.hstack([of_position, of_axes]), 0))


def _covariances(
    problem: Problem,
    views: Mapping[int, BandView],
    components: Components,
    groups: np.ndarray,
    beam: Float64Array,
) -> tuple[Float64Array, Float64Array]:
    """Return the variances of a factor on each member's fluxes, and its shape's covariance.

    For (group, member) component numbers, they are (group, member) and (group, member, 5, 5).
    """
    count, members = groups.shape
    size = (1 + SHAPE_PARAMETERS) * members
    sums = np.zeros((2, count, size, size))
    for index, view in views.items():
        fluxes = components.fluxes[groups, problem.partition.own_bands[index]]
        scales = np.hstack([fluxes, np.ones((count, size - members))])
        for total, factors in zip(sums, (None, view.probe_variances), strict=True):
            curvature = curvature_of(view.probes, components.shapes[groups], fluxes, factors)
            total += view.precision * curvature * scales[:, None] * scales[..., None]
    sums = problem.partition.sum_over_bands(sums)
    sums += (RIDGE * sums + 1e-30) * np.eye(size)
    of_shapes = sums[..., members:, members:]
    of_shapes += width_prior(components.shapes[groups], beam)
    variances = components.axes()[0][groups]
    is_round = np.ptp(variances, axis=-1) < ROUND * np.trace(beam)
    of_shapes += as_round(of_shapes[0], is_round)
    inverse = np.linalg.inv(sums[0])
    covariance = inverse @ sums[1] @ inverse
    blocks = covariance[:, members:, members:].reshape(
        count, members, SHAPE_PARAMETERS, members, SHAPE_PARAMETERS
    )
    of_scale = np.diagonal(covariance, axis1=1, axis2=2)[:, :members]
    return of_scale, np.einsum("gmimj->gmij", blocks)
