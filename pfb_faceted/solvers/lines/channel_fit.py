"""Fitting the places, sizes and fluxes of one band's points and Gaussians to its data."""

import numpy as np

from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.sky.components import SHAPE_PARAMETERS, Components, shape_slopes
from pfb_faceted.solvers.components.stamps import WIDEST
from pfb_faceted.solvers.constants import SIGNIFICANCE
from pfb_faceted.solvers.lines.channel import Channel

# In standard deviations, what a source must reach for one band to tell its place and size.
BRIGHT = SIGNIFICANCE**2
# The most trial steps of a fit.
_MOST_STEPS = 60
# The factor by which a step's success or failure changes the damping.
_DAMPING = 5.0
# A source's flux, and then its shape.
_PARAMETERS = 1 + SHAPE_PARAMETERS


class ChannelFit:
    """Levenberg-Marquardt steps on all of a channel's `sources`, which change its residual.

    Attributes:
        gain: the fall of χ² so far.
    """

    _curvature: Float64Array
    _gradient: Float64Array
    _chi2: float

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self.gain = 0.0
        self._linearise()

    @property
    def errors(self) -> Float64Array:
        """The (source, 6) errors of each flux and shape alone, over the channel's noise."""
        return (np.diag(self._curvature) + 1e-300).reshape(-1, _PARAMETERS) ** -0.5

    @property
    def significance(self) -> Float64Array:
        """The (source,) fluxes over their errors."""
        return np.abs(self._channel.sources.fluxes[:, 0]) / self.errors[:, 0] / self._channel.noise

    def run(self, steps: int = _MOST_STEPS) -> None:
        """Step until χ² has under one to gain. A step that raises it is undone, and damped."""
        channel = self._channel
        damping = 0.0
        for _ in range(steps):
            sources = channel.sources
            before = self._curvature, self._gradient, self._chi2
            moved, promised = self._stepped(damping)
            if 0 <= promised < channel.noise**2:
                return
            if promised > 0:
                channel.place(moved)
                self._linearise()
            if self._chi2 < before[2]:
                self.gain += (before[2] - self._chi2) / channel.noise**2
                damping /= _DAMPING
            else:
                channel.place(sources)
                self._curvature, self._gradient, self._chi2 = before
                damping = _DAMPING * damping or _DAMPING**-4

    def _linearise(self) -> None:
        fluxes = self._channel.sources.fluxes[:, 0].tolist()
        size = _PARAMETERS * len(fluxes)
        products = np.zeros((size + 1, size + 1))
        for residual, fringes in self._channel.fringes():
            rows = []
            for flux, (waves, frequencies) in zip(fluxes, fringes, strict=True):
                rows += [waves, *(flux * waves * shape_slopes(frequencies))]
            parts = np.array([*rows, residual], np.complex64).view(np.float32).astype(float)
            products += parts @ parts.T
        self._curvature = products[:-1, :-1]
        self._gradient = products[-1, :-1]
        self._chi2 = float(products[-1, -1])

    def _stepped(self, damping: float) -> tuple[Components, float]:
        """Return the sources after a step, and the fall of χ² that this promises."""
        sources = self._channel.sources
        is_free = np.ones(self.errors.shape, bool)
        is_free[:, 1:] = (self.significance > BRIGHT)[:, None]
        step = np.zeros(is_free.shape)
        # A size that would pass its limits is held there, a flux that would change its sign is
        # halved, and the rest is solved for again.
        while True:
            step = self._solved(is_free, step * ~is_free, damping)
            moved = Components(sources.shapes + step[:, 1:], sources.fluxes + step[:, :1])
            variances, axes = moved.axes()
            limited = variances.clip(0, np.where(sources.is_outside, np.inf, WIDEST)[:, None])
            is_held = (limited != variances).any(axis=1) & is_free[:, -1]
            moved = moved.with_axes(limited, axes)
            is_flipped = (moved.fluxes * sources.fluxes < 0)[:, 0] & is_free[:, 0]
            if not (is_held.any() or is_flipped.any()):
                flat = step.ravel()
                return moved, float(flat @ (2 * self._gradient - self._curvature @ flat))
            step[is_held, 3:] = (moved.shapes - sources.shapes)[is_held, 2:]
            is_free[is_held, 3:] = False
            step[is_flipped, 0] = -sources.fluxes[is_flipped, 0] / 2
            is_free[is_flipped, 0] = False

    def _solved(self, is_free: np.ndarray, held: Float64Array, damping: float) -> Float64Array:
        """Return the best (source, 6) step that has the `held` values where it is not free."""
        free = np.flatnonzero(is_free)
        scales = self.errors.ravel()[free]
        step = held.flatten()
        curvature = self._curvature[np.ix_(free, free)] * scales * scales[:, None]
        curvature += (damping + np.finfo(np.float32).eps) * np.eye(len(free))
        gradient = (self._gradient - self._curvature @ step)[free] * scales
        step[free] = scales * np.linalg.solve(curvature, gradient)
        return step.reshape(held.shape)
