"""Finding the bright points of a band, such as masers, which no positive image on the grid fits."""

import numpy as np
from scipy import ndimage

from pfb_faceted.core.geometry import Float32Array
from pfb_faceted.sky.components import Components
from pfb_faceted.solvers.components.stamps import cutouts
from pfb_faceted.solvers.constants import MARGINAL, SIGNIFICANCE
from pfb_faceted.solvers.lines.channel import Channel
from pfb_faceted.solvers.lines.channel_fit import BRIGHT, ChannelFit
from pfb_faceted.solvers.lines.detection import robust_rms, threshold_for
from pfb_faceted.solvers.lines.scales import Mask, reach_of

# The most sources of one band.
MOST_SOURCES = 32


def refit(channel: Channel) -> bool:
    """Fit a channel's sources, and drop the faded ones. Return whether that changed much."""
    if not len(channel.sources):
        return False
    fit = ChannelFit(channel)
    fit.run()
    is_kept = fit.significance > MARGINAL
    if not is_kept.all():
        channel.place(channel.sources[is_kept])
    return fit.gain > SIGNIFICANCE**2


def add_points(channel: Channel, plane: Float32Array, allowed: Mask | bool) -> bool:
    """Make sources of the residual's peaks, while they are too compact for the pixels.

    Args:
        plane: the (y, x) model whose residual the channel holds. It gives up what they take.
        allowed: the (y, x) pixels that may hold flux.

    Returns:
        Whether any was added.
    """
    # After each new source: the sources, and the pixels that the model has given up for it.
    stages = [(channel.sources, np.zeros(0, np.intp), np.zeros(0, np.float32))]
    while len(channel.sources) < MOST_SOURCES:
        image = channel.image()
        point, taken = _candidate(image * allowed, robust_rms(image), plane, channel)
        if point is None:
            break
        plane -= taken
        channel.sources = _joined(channel.sources, point, reach_of(channel.beam))
        channel.measure(plane)
        stages.append((channel.sources, np.flatnonzero(taken), taken[taken != 0]))
        # One step is enough to tell most extended emission.
        fit = ChannelFit(channel)
        fit.run(1)
        if _is_compact(channel, fit, channel.noise):
            fit.run()
            stages[-1] = channel.sources, *stages[-1][1:]
        if not _is_compact(channel, fit, channel.noise):
            break
        channel.measure(plane)
    # Artefacts and sidelobes count as noise, now that the true points have been taken out.
    while len(stages) > 1:
        noise = max(channel.noise, robust_rms(channel.image()))
        if _is_compact(channel, ChannelFit(channel), noise):
            break
        _, places, values = stages.pop()
        plane.flat[places] += values
        channel.sources = stages[-1][0]
        channel.measure(plane)
    return len(stages) > 1


def _candidate(
    image: Float32Array, rms: float, plane: Float32Array, channel: Channel
) -> tuple[Components | None, Float32Array]:
    """Return a point near a residual's peak, if that is bright, and the model's part in it."""
    taken = np.zeros_like(plane)
    place = np.array(np.unravel_index(np.abs(image).argmax(), image.shape))
    flux = float(image[*place])
    if abs(flux) <= threshold_for(image) * max(rms, channel.noise):
        return None, taken
    # Pixels that have tried to hold a point leave its misfit around it.
    reach = reach_of(channel.beam)
    (near,) = cutouts(plane, place[None], reach)
    top = place - reach + np.unravel_index(near.argmax(), near.shape)
    (around,) = cutouts(plane, top[None], 2)
    core = around[1:-1, 1:-1].copy()
    around[1:-1, 1:-1] = 0
    excess = np.maximum(core - around.max(), 0)
    if excess.sum() > max(abs(flux), core.sum() / 2):
        rows, columns = np.nonzero(excess)
        taken[top[0] - 1 + rows, top[1] - 1 + columns] = excess[rows, columns]
        place = top - 1 + np.array(ndimage.center_of_mass(excess))
        flux = float(excess.sum())
    if abs(flux) <= BRIGHT * channel.noise:
        return None, taken
    return Components.points(place[None], np.array([[flux]])), taken


def _joined(sources: Components, point: Components, reach: int) -> Components:
    """Return the sources with a new point, or with the one split that it seems to be an error of.

    A Gaussian that stands for two close points leaves troughs beside it.
    """
    variances, axes = sources.axes()
    is_near = np.hypot(*(sources.positions - point.positions).T) <= reach
    moments = -sources.fluxes[:, 0] * point.fluxes[0, 0] * variances[:, 1] * is_near
    if not (moments > 0).any():
        return sources + point
    at = int(moments.argmax())
    halves = sources[[at, at]].with_axes(variances[[at, at]] * [1, 0], axes[[at, at]])
    halves.shapes[:, :2] += np.outer([1, -1], axes[at, :, 1]) * variances[at, 1] ** 0.5
    return sources[np.arange(len(sources)) != at] + halves.with_terms(halves.terms / 2)


def _is_compact(channel: Channel, fit: ChannelFit, noise: float) -> bool:
    """Tell whether the last source surely has signal in the finest fringe that the pixels hold."""
    source = channel.sources[-1:]
    variance = source.axes()[0][0, 0] + MARGINAL * noise * fit.errors[-1, 3:5].min()
    amplitude = abs(source.fluxes[0, 0]) * np.exp(-(np.pi**2) / 2 * variance)
    return bool(amplitude > SIGNIFICANCE * noise * fit.errors[-1, 0])
