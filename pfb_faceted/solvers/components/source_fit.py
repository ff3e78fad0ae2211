"""Fitting one source to a `Pool` whose residual holds it, and telling whether it is one."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pfb_faceted.core.geometry import FWHM_PER_SIGMA, Float64Array
from pfb_faceted.sky.components import SHAPE_PARAMETERS, Components
from pfb_faceted.solvers.components.newton import RIDGE
from pfb_faceted.solvers.components.pool import (
    IMAGINARY,
    POSITION,
    REAL,
    SPECTRUM,
    WIDTHS,
    Pool,
    Source,
)
from pfb_faceted.solvers.components.sampling import ZOOM
from pfb_faceted.solvers.constants import MARGINAL, SIGNIFICANCE

# Places from one to three beam widths away, as (place, 2), on a sunflower's spiral.
_PLACES = np.linspace(1, 3, 64) * np.exp(1j * np.pi * (3 - 5**0.5) * np.arange(64))
_AROUND = FWHM_PER_SIGMA * np.column_stack([_PLACES.real, _PLACES.imag])
# The step of a finite difference, in pixels.
_NUDGE = 0.01


class Fit(NamedTuple):
    """A source after a step.

    Attributes:
        has_moved: whether the step was more than marginal.
        power: the χ² of the source itself.
        sharpness: the (2, 2) inverse covariance, in pixels, of a Gaussian like its image.
    """

    source: Source
    has_moved: bool
    power: float
    sharpness: Float64Array


def stepped(source: Source, pool: Pool, *, has_spectrum: bool = True) -> Fit:
    """Take a Gauss-Newton step. A source has widths only if they are significant.

    Args:
        has_spectrum: whether its fluxes may change by more than a common factor.
    """
    bands = pool.products(source)
    whole = bands.sum(axis=0)
    unit = pool.unit_chi2(whole)
    # The products of the source itself with every row.
    own = np.einsum("bi,bij->bj", source.spectrum, bands[:, SPECTRUM])
    power = float(np.sum(own[:, SPECTRUM] * source.spectrum))
    own = own.sum(axis=0)
    if not power + own[REAL] > 0 < power:
        return Fit(Source(source.shape, 0 * source.spectrum), False, 0.0, np.eye(2))
    # The model is linear in a factor on the fluxes, and in that factor times each step.
    factor = 1 + own[REAL] / power
    sharpness = _ridged(whole[POSITION, POSITION] / power)
    step = np.linalg.solve(sharpness, whole[POSITION, IMAGINARY]) / (power * factor)
    length = step @ sharpness @ step
    gain = power * factor**2 * length
    shape = source.shape.copy()
    # The linear model holds for about a beam.
    shape[:2] += step / max(length, 1) ** 0.5
    spectrum = _spectrum(source.spectrum, bands, unit) if has_spectrum else factor * source.spectrum
    following = own[WIDTHS] / power
    curvature = _ridged(whole[WIDTHS, WIDTHS] - np.outer(following, own[WIDTHS])) * factor**2
    step = np.linalg.solve(curvature, factor * (whole[WIDTHS, REAL] - following * own[REAL]))
    widths = shape[2:] + step
    shape[2:] = 0
    if widths @ curvature @ widths > SIGNIFICANCE**2 * unit:
        scaled = sharpness @ step[[0, 2, 2, 1]].reshape(2, 2)
        shape[2:] = source.shape[2:] + step / max(np.sum(scaled * scaled.T), 1) ** 0.5
        shape = Components(shape[None], spectrum[None]).within(np.inf).shapes[0]
    step = shape[2:] - source.shape[2:]
    gain += step @ curvature @ step
    spectrum *= np.exp(-following @ step)
    change = spectrum - source.spectrum
    gain += np.einsum("bi,bij,bj", change, bands[:, SPECTRUM, SPECTRUM], change)
    return Fit(Source(shape, spectrum), gain > MARGINAL**2 * unit, power * factor**2, sharpness)


def as_pair(source: Source, pool: Pool, steps: int) -> list[Source]:
    """Return two points in place of a long source, fitted together since they overlap."""
    variances, axes = Components(source.shape[None], source.spectrum[None]).axes()
    offset = axes[0, :, 1] * np.ptp(variances) ** 0.5
    # Each one's row, column and share of the spectrum.
    pair = np.array([[*(source.shape[:2] + sign * offset), 0.5] for sign in (-1, 1)])
    roots = np.sqrt(pool.weight)

    def point(row: Float64Array) -> Source:
        return Source(np.pad(row[:2], (0, SHAPE_PARAMETERS - 2)), row[2] * source.spectrum)

    for _ in range(steps):
        models = [pool.model(point(row)) for row in pair]
        changes = [
            pool.model(point(row + nudge)) - model
            for row, model in zip(pair, models, strict=True)
            for nudge in _NUDGE * np.eye(3)
        ]
        rows = (roots * np.array([*changes, pool.residual - sum(models)])).view(np.float32)
        products = rows[:-1].astype(float) @ rows.T
        step = _NUDGE * np.linalg.lstsq(products[:, :-1], products[:, -1])[0].reshape(2, 3)
        pair += step / max(2 * np.abs(step[:, :2]).max() / np.hypot(*offset), 1)
    return list(map(point, pair))


def _ridged(curvature: Float64Array) -> Float64Array:
    """A snapshot of a line of antennas measures nothing across it."""
    return curvature + np.eye(len(curvature)) * (RIDGE**1.5 * abs(np.trace(curvature)) + 1e-100)


def _spectrum(spectrum: Float64Array, bands: Float64Array, unit: float) -> Float64Array:
    """Return the (band, 2) fluxes and slopes that fit best, given `Pool.products`."""
    curvature = bands[:, SPECTRUM, SPECTRUM]
    of_flux, of_slope = (bands[:, SPECTRUM, REAL] + (curvature @ spectrum[..., None])[..., 0]).T
    total = curvature[:, 0, 0] + 1e-300
    mean = curvature[:, 0, 1] / total
    spread = curvature[:, 1, 1] * (1 + RIDGE) - mean**2 * total + 1e-300
    slopes = (of_slope - mean * of_flux) / spread
    # They keep the share of their χ² that is not chance's.
    slopes *= max(1 - unit * np.count_nonzero(slopes) / (spread @ slopes**2 + 1e-300), 0)
    return np.column_stack([of_flux / total - mean * slopes, slopes])


class Evidence:
    """How far a source stands above the errors of its own flux, in the residual that holds it.

    Every part of the uv plane sees a source alike. A sidelobe, a grating ring or a stripe is made
    by a few parts, so the error is taken from their scatter, by the jackknife.

    Attributes:
        flux, error: of a flat spectrum.
        freedom: that of the error.
    """

    def __init__(self, source: Source, pool: Pool) -> None:
        self._source = source
        self._pool = pool
        self._unit = pool.model(Source(source.shape, 0 * source.spectrum + [1, 0]))
        weighted = pool.weight * self._unit.conj()
        power = (weighted * self._unit).real
        # A wide source is seen by too few of a point's zones.
        is_wide = source.shape[2:].any() and power.sum() * ZOOM < pool.total
        zones = pool.zones_for(power) if is_wide else pool.zones
        matched = np.bincount(zones, (weighted * pool.residual).real)
        powers = np.bincount(zones, power)
        self._power = powers.sum() + 1e-300
        shares = powers / self._power
        self.flux = matched.sum() / self._power
        others = np.maximum(self._power - powers, 1e-9 * self._power)
        self.error = float(np.linalg.norm((matched - self.flux * powers) / others))
        self.freedom = 1 / (shares @ shares + 1e-9) - 1 - SHAPE_PARAMETERS

    def surroundings(self, sharpness: Float64Array) -> float:
        """Return the rms flux that the same filter finds around it, given `Fit.sharpness`.

        An antenna's error is common to many parts of the uv plane, and shows here.
        """
        pool = self._pool
        left = pool.weight * np.abs(self._unit) * (pool.residual - pool.model(self._source))
        places = _AROUND @ np.linalg.inv(np.linalg.cholesky(sharpness))
        fluxes = pool.matched(self._source.shape[:2] + places, left) / self._power
        return float(np.median(np.abs(fluxes)) / special.ndtri(0.75))

    def twin(self, point: Source) -> float:
        """Return the flux that the filter finds when it is mirrored about a point of unit flux.

        Whatever phase errors add on one side of a source, they take away on the other.
        """
        pool = self._pool
        mirrored = np.sign(pool.model(point)) ** 2 * self._unit.conj()
        return float(np.vdot(mirrored, pool.weight * pool.residual).real / self._power)
