"""ADA-PT: the predicted risk of a running solve, its gradient, and steps down that gradient."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.solvers.muffin.splittings import Splitting

# Strides are changes of a weight's logarithm.
FIRST_STRIDE, _LONGEST, _SHORTEST, _SETTLED = 0.4, 0.8, 0.05, 0.07
_LONGER, _SHORTER = 1.25, 0.5
# The predicted risk hardly sees noise in the modes that the PSF passes weakly, and its minimum can
# lie far below the best weights. So the search counts the degrees of freedom this many times, and
# raises a weight while an e-fold costs under this share of what the noise adds to the risk.
_CAUTION, _FREE = 1.2, 0.02


@dataclass(frozen=True)
class Risk:
    """Estimates of Σ_l ‖A_l (x_l - true x_l)‖², in the norm of the data term.

    Attributes:
        psure: equation 27 of Ammanouil et al.
        sugar: its derivatives by log μ and log γ, their equation 29.
        slopes: those that the search follows, which favour stronger weights.
        noise: the (band,) scales of the noise that were used.
    """

    psure: float
    sugar: Float64Array
    slopes: Float64Array
    noise: Float64Array


def assess(plain: Splitting, nudged: Splitting, noise: float | None, floors: Float64Array) -> Risk:
    """Compare a run with one on nudged data.

    Without a given `noise`, each band's is its residual over its free degrees of freedom, as in
    generalised cross-validation, but not below the (own band,) `floors`.
    """
    partition, rows = plain.partition, np.zeros((len(plain.model), 7))

    def measure(index: int) -> None:
        fit = plain.objective.fits[index]
        value, *slopes = map(fit.operator.forward, plain.model[index])
        moved = map(fit.operator.forward, nudged.model[index] - plain.model[index])
        degrees_of_freedom, *more = (fit.product(each, fit.probe) / nudged.nudge for each in moved)
        residual, count = value - fit.target, fit.product(fit.probe, fit.probe)
        squares = fit.product(residual, residual)
        left = max(count - degrees_of_freedom, 0.01 * count)
        variance = noise**2 if noise else max(squares / left, floors[index] ** 2)
        fitting = [2 * fit.product(residual, each) for each in slopes]
        psure = squares + variance * (2 * degrees_of_freedom - count)
        rows[index] = (
            *fitting,
            *np.multiply(2 * variance, more),
            psure,
            variance * degrees_of_freedom,
            variance**0.5,
        )

    partition.threads.map(measure, plain.objective.fits)
    bands = partition.every_band(rows, (7,))
    (fitting, degrees_of_freedom, (psure, fitted_noise)), noises = (
        bands[:, :6].sum(0).reshape(3, 2),
        bands[:, 6],
    )
    slopes = fitting + _CAUTION * degrees_of_freedom - _FREE * abs(fitted_noise)
    return Risk(float(psure), fitting + degrees_of_freedom, slopes, noises)


def next_strides(strides: Sequence[float], risk: Risk, room: Float64Array) -> list[float]:
    """Return the signed changes of log μ and log γ, given the last ones; zero holds a weight.

    Only the gradient's signs count, so there is no step size and no flux unit. A stride grows
    while its sign lasts, and halves when it turns (Rprop). A zero gradient means an empty model.
    `room` is the change that would take each weight to its lower limit.
    """
    signs = np.where((risk.slopes < 0) | (room >= 0), 1, -1)
    factors = np.where(signs * np.array(strides) > 0, _LONGER, _SHORTER)
    lengths = np.clip(np.abs(strides) * factors, _SHORTEST, _LONGEST) * np.not_equal(strides, 0)
    return list((signs * lengths).tolist())


def has_settled(strides: Sequence[float]) -> bool:
    return max(map(abs, strides)) < _SETTLED
