"""A Gauss-Newton step in the positions, widths and fluxes of all the components.

The gradient is the product of the residual images with the stamps. The curvature comes from a few
hundred probes of the uv plane, and joins only neighbours. A band's fluxes are eliminated on the
rank that holds the band, so the ranks share only the small systems of the shapes.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from pfb_faceted.core.geometry import FWHM_PER_SIGMA, Float64Array, IndexArray
from pfb_faceted.sky.components import (
    SHAPE_PARAMETERS,
    Components,
    envelopes,
    groups_of,
    shape_slopes,
)
from pfb_faceted.solvers.components.band_view import BandView
from pfb_faceted.solvers.components.stamps import WIDEST
from pfb_faceted.solvers.constants import MARGINAL, WIDTH_PRIOR
from pfb_faceted.solvers.problem import Problem

# A share of the curvature's diagonal, which keeps it invertible where components coincide.
RIDGE = 1e-4
# An ellipticity under this share of the beam's variance is rounding.
ROUND = 1e-5
# The two parts of a shape's ellipticity.
_ELLIPTICITY = np.array([[0, 0, 0.5, -0.5, 0], [0, 0, 0, 0, 1]])


def _whitening(beam: Float64Array) -> Float64Array:
    """Return the (5, 5) factor that gives a shape in units of a beam with a (2, 2) covariance."""
    variances, axes = np.linalg.eigh(beam)
    (a, b), (c, d) = root = axes / np.sqrt(variances) @ axes.T
    of_widths = [
        [a * a, b * b, 2 * a * b],
        [c * c, d * d, 2 * c * d],
        [a * c, b * d, a * d + b * c],
    ]
    return linalg.block_diag(root, of_widths)


def lengths_of(steps: np.ndarray, beam: Float64Array) -> Float64Array:
    """Return the (…, 2) changes of position and of width in (…, 5) steps, in units of a beam."""
    white = np.abs(steps @ _whitening(beam).T)
    return np.stack([white[..., :2].max(axis=-1), white[..., 2:].max(axis=-1)], axis=-1)


def neighbours_of(components: Components, beam: Float64Array) -> list[IndexArray]:
    """Return the `groups_of` components that are fitted together: those two beam widths apart.

    Args:
        beam: its (2, 2) covariance in pixels², here and below.
    """
    return groups_of(components.positions @ _whitening(beam)[:2, :2], 2 * FWHM_PER_SIGMA)


def curvature_of(
    probes: Float64Array,
    shapes: Float64Array,
    fluxes: Float64Array,
    factors: Float64Array | None = None,
) -> Float64Array:
    """Return the (group, 6 members, 6 members) mean products of the rows of `_jacobian_of`.

    Args:
        factors: (probe,) factors on the terms of the mean.
    """
    count, members = fluxes.shape
    shares = (np.ones(probes.shape[1]) if factors is None else factors) / probes.shape[1]
    if members > 1:
        jacobian = _jacobian_of(probes, shapes, fluxes)
        return (jacobian * np.repeat(shares, 2)) @ jacobian.mT
    # Most components are alone. Their phases then cancel, and one matrix product serves them all.
    slopes = np.vstack([np.ones(probes.shape[1]), shape_slopes(probes)])
    products = (slopes[:, None] * slopes.conj()).real.reshape(-1, probes.shape[1]) * shares
    moments = envelopes(2 * shapes[:, 0], *probes) @ products.T
    scales = np.hstack([np.ones((count, 1)), np.repeat(fluxes, SHAPE_PARAMETERS, axis=1)])
    return moments.reshape(count, len(slopes), -1) * scales[:, None] * scales[..., None]


def _jacobian_of(probes: Float64Array, shapes: Float64Array, fluxes: Float64Array) -> Float64Array:
    """Return the derivatives of groups' visibilities: by each flux, and then by each shape.

    Args:
        probes: (2, probe) spatial frequencies.
        shapes, fluxes: (group, member, 5) and (group, member).

    Returns:
        (group, 6 members, 2 probes), with real and imaginary parts in turn.
    """
    count, members = fluxes.shape
    waves = envelopes(shapes.reshape(-1, SHAPE_PARAMETERS), *probes).reshape(count, members, -1)
    if members > 1:
        waves = waves * np.exp(2j * np.pi * (shapes[..., :2] - shapes[:, :1, :2]) @ probes)
    by_shape = (fluxes[..., None] * waves)[:, :, None] * shape_slopes(probes)
    return np.hstack([waves, by_shape.reshape(count, -1, probes.shape[1])]).view(float)


def width_prior(shapes: Float64Array, beam: Float64Array) -> Float64Array:
    """Return the (group, 5 members, 5 members) precision of the prior on (group, member, 5) shapes.

    It keeps faint sources compact. Its tails are heavy, so it lets go of one that is resolved.
    """
    rows = np.vstack([[0, 0, 0.5, 0.5, 0], _ELLIPTICITY]) @ _whitening(beam) / WIDTH_PRIOR
    holds = 1 / (1 + np.sum((shapes @ rows.T) ** 2, axis=-1) / MARGINAL)
    return np.kron(holds[:, None] * np.eye(shapes.shape[1]), rows.T @ rows)


def as_round(curvature: Float64Array, is_round: NDArray[np.bool_]) -> Float64Array:
    """Return the precision of a prior that holds some members of groups round.

    Args:
        curvature: (group, 5 members, 5 members), which the prior must outweigh.
        is_round: (group, member).
    """
    members = is_round.shape[1]
    stiffness = 1e6 * np.diagonal(curvature, axis1=1, axis2=2)[:, 2::SHAPE_PARAMETERS] * is_round
    return np.kron(stiffness[:, None] * np.eye(members), _ELLIPTICITY.T @ _ELLIPTICITY)


@dataclass(frozen=True)
class _Eliminated:
    """One band's normal equations of some groups, with the fluxes eliminated.

    Attributes:
        system: (group, 5 members, 5 members + 1) curvature by the shapes, then the gradient.
        flux_steps: (group, member, 5 members + 1) change of the fluxes with each shape parameter,
            with its sign reversed, and then their step if the shapes stay.
    """

    system: Float64Array
    flux_steps: Float64Array


def newton_step(
    problem: Problem,
    views: Mapping[int, BandView],
    components: Components,
    products: Mapping[int, Float64Array],
    beam: Float64Array,
    excess_variance: float,
) -> Components:
    """Return the components after one step. Collective.

    Args:
        products: for each of `views`, `Stamps.project` of its residual image.
        excess_variance: that of the residual image over that of its thermal noise.
    """
    partition = problem.partition
    groups = neighbours_of(components, beam)

    def eliminate(index: int) -> list[_Eliminated]:
        fluxes = components.fluxes[:, partition.own_bands[index]]
        return [
            _eliminate(views[index], components.shapes[each], fluxes[each], products[index][each])
            for each in groups
        ]

    bands = problem.per_band(eliminate)
    shapes = components.shapes.copy()
    for number, members in enumerate(groups):
        size = SHAPE_PARAMETERS * members.shape[1]
        system = np.zeros((len(members), size, size + 1))
        for band in bands.values():
            system += band[number].system
        system = partition.sum_over_bands(system) / excess_variance
        shapes[members] += _shape_steps(system, shapes[members], beam)
    shapes[:, :2] = np.clip(shapes[:, :2], 0, np.subtract(problem.grid.shape, 1))
    shapes = Components(shapes, components.fluxes).within(WIDEST).shapes

    # The fluxes follow the step that the shapes have really taken.
    steps = np.zeros((len(partition.own_bands), len(components)))
    for index, band in bands.items():
        for members, each in zip(groups, band, strict=True):
            taken = (shapes - components.shapes)[members].reshape(len(members), -1, 1)
            following = (each.flux_steps[..., :-1] @ taken)[..., 0]
            steps[index, members] = each.flux_steps[..., -1] - following
    fluxes = components.fluxes + partition.every_band(steps, (len(components),)).T
    least = np.where(problem.signed.at(shapes[:, :2]), -np.inf, 0)
    return Components(shapes, np.maximum(fluxes, least[:, None]))


def _eliminate(
    view: BandView, shapes: Float64Array, fluxes: Float64Array, products: Float64Array
) -> _Eliminated:
    """The arrays are (group, member, …)."""
    count, members = fluxes.shape
    curvature = curvature_of(view.probes, shapes, fluxes)
    curvature *= 1 + RIDGE * np.eye(curvature.shape[1])
    by_shape = (fluxes[..., None] * products[..., 1:]).reshape(count, -1)
    gradient = np.hstack([products[..., 0], by_shape])
    normal = view.precision * np.dstack([curvature, gradient])
    of_fluxes = normal[:, :members, :members] + 1e-9 * view.precision * np.eye(members)
    flux_steps = np.linalg.solve(of_fluxes, normal[:, :members, members:])
    system = normal[:, members:, members:] - normal[:, members:, :members] @ flux_steps
    return _Eliminated(system, flux_steps)


def _shape_steps(system: Float64Array, shapes: Float64Array, beam: Float64Array) -> Float64Array:
    """Return the (group, member, 5) steps, under the priors on the widths."""
    count, members, _ = shapes.shape
    prior = width_prior(shapes, beam)
    gradient = system[..., -1:] - prior @ shapes.reshape(count, -1, 1)
    # A position is expected to move by about a beam, which holds a component without flux still.
    of_position = linalg.block_diag(np.linalg.inv(beam), np.zeros((3, 3)))
    curvature = system[..., :-1] + prior + np.kron(np.eye(members), of_position)
    covariance = np.linalg.inv(curvature)

    # A member is round unless the data demand an ellipse.
    ellipticity = (shapes + (covariance @ gradient).reshape(shapes.shape)) @ _ELLIPTICITY.T
    blocks = covariance.reshape(count, members, SHAPE_PARAMETERS, members, SHAPE_PARAMETERS)
    spread = _ELLIPTICITY @ np.einsum("gmimj->gmij", blocks) @ _ELLIPTICITY.T
    chi2 = np.sum(ellipticity * np.linalg.solve(spread, ellipticity[..., None])[..., 0], axis=-1)
    # The lower bar for an ellipse keeps it from coming and going.
    is_ellipse = np.abs(shapes @ _ELLIPTICITY.T).max(axis=-1) > ROUND * np.trace(beam)
    stiff = as_round(curvature, chi2 * (1 + is_ellipse) < MARGINAL**2)
    gradient -= stiff @ shapes.reshape(count, -1, 1)
    steps = np.linalg.solve(curvature + stiff, gradient).reshape(shapes.shape)
    # The linear model holds for about a beam's width.
    excess = lengths_of(steps, beam).max(axis=(1, 2), keepdims=True)
    return steps / np.maximum(excess, 1)
