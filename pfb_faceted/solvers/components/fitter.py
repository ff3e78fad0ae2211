"""Finding and fitting the compact sources of a sub-cube, between its exact residuals."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy import spatial

from pfb_faceted.core.geometry import Float32Array, Float64Array
from pfb_faceted.sky.components import Components
from pfb_faceted.solvers.components import selection
from pfb_faceted.solvers.components.band_view import (
    BandView,
    beam_of,
    lobes_of,
    mean_over_bands,
    renewed_near,
    residual_images,
)
from pfb_faceted.solvers.components.islands import islands_of
from pfb_faceted.solvers.components.newton import lengths_of, newton_step
from pfb_faceted.solvers.components.rendering import Renderer, highest_frequency
from pfb_faceted.solvers.components.selection import RESOLVED, ResidualImage
from pfb_faceted.solvers.components.stamps import REACH, WIDEST, Stamps, cutouts
from pfb_faceted.solvers.constants import CONTRAST, MARGINAL, MISFIT, SIGNIFICANCE, WIDTH_PRIOR
from pfb_faceted.solvers.problem import Problem


class ComponentFitter:
    """Holds the components in the image, and keeps the views' residuals in step with them.

    Every method is collective.

    Args:
        views: one for each of `problem.bands`.

    Attributes:
        beam: the standard deviation of a Gaussian like the views' beam, in pixels.
        lobes: that beam's shape and sidelobes.
        extended: (place, 2) pixels at which a component has proved to be extended emission.
        thermal_noise: that of the last mean residual image.
        allowed: the (y, x) pixels that the mask allows in any band, if there is a mask.
        artefacts: the share of a peak that the antennas' errors may put right beside it.
        drift: the sum of the roots of χ² of the moves, since the caller last set it to zero.
    """

    def __init__(self, problem: Problem, views: Mapping[int, BandView]) -> None:
        self._problem = problem
        self._views = views
        self._highest = highest_frequency(problem)
        self.beam = beam_of(problem, views)
        self.lobes = lobes_of(problem, views, self.beam)
        self.allowed = problem.allowed_anywhere()
        self._error = max(problem.every_band({i: view.error for i, view in views.items()}))
        self._reach = max(problem.every_band({i: view.reach for i, view in views.items()}))
        self.drift = 0.0
        self.artefacts = 0.0
        self.extended = np.zeros((0, 2))
        self.thermal_noise = 0.0
        self._seen: tuple[dict[int, Float32Array], ResidualImage] | None = None
        self.replace(Components.from_rows([], problem.partition.nband))

    def replace(self, components: Components) -> None:
        """Take other components, and leave the residuals as they are."""
        self.components = components
        self.renderer = self._renderer_of(components)

    def forget_images(self) -> None:
        """Note that the views' residuals have changed."""
        self._seen = None

    def residual_image(self) -> ResidualImage:
        """Return the mean residual image of the bands."""
        return self.images()[1]

    def fit(self, planes: Float32Array, most_steps: int) -> bool:
        """Add, fit and merge components. Return whether an exact residual would find more.

        A part of the image rests once a step changes little within the views' reach of it.

        Args:
            planes: the (own band, y, x) diffuse model.
        """
        mean = self.residual_image()
        # The priors leave a part of the diffuse emission in the residual, and that is no source.
        signed = self._problem.signed
        diffuse = signed.magnitudes(mean_over_bands(self._problem, planes, mean.shares))
        of_diffuse = mean.seen(diffuse) / CONTRAST
        del diffuse
        subtracted = 0.0
        unsettled = self.components.positions
        moving = unsettled
        for _ in range(most_steps):
            mean = self.residual_image()
            mean = replace(mean, pixels=signed.magnitudes(mean.pixels))
            floor = self._error * subtracted
            peaks = selection.new_peaks(
                mean, self.components, floor, of_diffuse, self.extended, (self._reach, self._error)
            )
            peaks = peaks[mean.pixels[tuple(peaks.astype(int).T)] > self._errors_at(mean, peaks)]
            if not len(peaks) + len(self.components):
                break
            subtracted = max(subtracted, mean.around(peaks, 0, 0).max(initial=0))
            # A peak beside a component that is still changing may be that component's own.
            is_ready = mean.gaps(peaks, unsettled) > 2
            distances = spatial.KDTree(np.vstack([moving, peaks])).query(self.components.positions)
            is_free = distances[0] <= self._reach / 2
            places, changes, shares = self._step(peaks[is_ready], is_free)
            unsettled = places[shares > MISFIT]
            moving = places[changes >= max(MARGINAL * mean.noise, floor / SIGNIFICANCE)]
            subtracted = max(subtracted, changes.max(initial=0))
            if not len(peaks) + len(moving):
                break
        return bool(self._error * subtracted > SIGNIFICANCE * mean.noise)

    def _errors_at(self, mean: ResidualImage, places: Float64Array) -> Float64Array:
        """Return the (place,) heights that the brightest source's artefacts may reach.

        Its antennas' fringes are in phase at the source, and ever less so away from it.
        """
        if not (self.artefacts and len(self.components)):
            return np.zeros(len(places))
        peaks = mean.peaks_of(self.components)
        gaps = mean.gaps(places, self.components.positions[[peaks.argmax()]])
        return self.artefacts * MARGINAL / SIGNIFICANCE * peaks.max() / np.sqrt(1 + gaps)

    def keep_brightest(self) -> bool:
        """Drop those that may be artefacts, wherever they lie. Return whether there were any."""
        peaks = self.residual_image().peaks_of(self.components)
        is_kept = peaks >= min(self.artefacts, 1) * peaks.max(initial=0)
        if not is_kept.all():
            self._move_to(self.components[is_kept])
        return not is_kept.all()

    def split(self) -> bool:
        """Try pairs in place of thin components that do not fit. Return whether there were any."""
        if not len(self.components):
            return False
        components = selection.split(self.residual_image(), self.components)
        if len(components) == len(self.components):
            return False
        self._move_to(components)
        return True

    def hand_back(self, planes: Float32Array, *, is_strict: bool = False) -> None:
        """Move the components that are extended emission into (own band, y, x) diffuse planes.

        Args:
            is_strict: whether the rest of the model is good enough that any significant residual
                on a component is that component's own fault.
        """
        if not len(self.components):
            return
        mean = self.residual_image()
        is_extended = selection.are_extended(mean, self.components, is_strict=is_strict)
        is_leaving = is_extended.copy()
        if is_strict:
            is_leaving |= selection.need_pixels(mean, self.components, self._left(), self._highest)
        if not is_leaving.any():
            return
        extended = self.components[is_leaving]
        self.extended = np.vstack([self.extended, extended.positions])
        variances, axes = extended.axes()
        # The solver sharpens a smooth start far sooner than it smooths a lumpy one.
        smooth = np.maximum(variances, RESOLVED)
        smooth += WIDTH_PRIOR * self.beam**2 * is_extended[is_leaving, None]
        renderer = self._renderer_of(extended.with_axes(smooth, axes).within(WIDEST))

        def add(index: int) -> Float32Array:
            problem = self._problem
            diffuse = renderer.stamped(index)
            is_kept = diffuse > 0
            if problem.signed:
                is_kept |= problem.signed.within(problem.grid.box) & (diffuse < 0)
            is_kept &= problem.allowed(index)
            diffuse[~is_kept] = 0
            np.add(planes[index], diffuse, out=planes[index], where=is_kept)
            return diffuse

        self._move_to(self.components[~is_leaving], add)

    def take_over(self, planes: Float32Array) -> None:
        """Move the compact islands of (own band, y, x) diffuse planes into components."""
        problem = self._problem
        mean = self.residual_image()
        diffuse = mean_over_bands(self._problem, planes, mean.shares)
        shapes, radii = islands_of(mean, diffuse, self.extended)
        if self.artefacts:
            heights = cutouts(mean.seen(diffuse), shapes[:, :2], 0)[:, 0, 0]
            is_sky = heights > self._errors_at(mean, shapes[:, :2])
            shapes, radii = shapes[is_sky], radii[is_sky]
        if not len(shapes):
            return
        # A pixel within an island's radius belongs to the nearest island.
        pixels = np.argwhere(diffuse > 0)
        distances, owners = spatial.KDTree(shapes[:, :2]).query(pixels)
        is_taken = distances <= radii[owners]
        at = tuple(pixels[is_taken].T)
        owners = owners[is_taken]
        own_fluxes = np.zeros((len(planes), len(shapes)))
        for index in problem.bands:
            own_fluxes[index] = np.bincount(owners, planes[index][at], len(shapes))
        fluxes = problem.partition.every_band(own_fluxes, (len(shapes),)).T

        def cut(index: int) -> Float32Array:
            change = np.zeros(problem.grid.shape, np.float32)
            change[at] = -planes[index][at]
            planes[index][at] = 0
            return change

        self._move_to(selection.merged(mean, self.components + Components(shapes, fluxes)), cut)

    def _left(self) -> Float64Array:
        """Return the (component,) greatest significant residual on each in any band, or zero."""
        images, mean = self.images()
        own = np.zeros((len(self._problem.partition.own_bands), len(self.components)))
        for index, pixels in images.items():
            left = replace(mean, pixels=pixels).left_by(self.components)
            noise = max(selection.robust_rms(pixels), self._views[index].precision ** -0.5)
            own[index] = left * (left > SIGNIFICANCE * noise)
        return self._problem.partition.every_band(own, (len(self.components),)).max(axis=0)

    def _step(
        self, peaks: Float64Array, is_free: np.ndarray
    ) -> tuple[Float64Array, Float64Array, Float64Array]:
        """Take a step in the components that are free, and in new ones at `peaks`.

        Returns:
            Their (place, 2) positions, the most that each changes the image, and that over its
            peak.
        """
        problem = self._problem
        images, mean = self.images()
        no_flux = np.zeros((len(peaks), problem.partition.nband))
        resting = self.components[~is_free]
        old = self.components[is_free] + Components.points(peaks, no_flux)
        if not len(old):
            return old.positions, np.zeros(0), np.zeros(0)
        stamps = Stamps(old.shapes, problem.grid.shape, self._highest, with_derivatives=True)

        def project(index: int) -> Float64Array:
            products = stamps.project(images[index])
            for number in np.flatnonzero(self.renderer.direct_in(index)[is_free]):
                products[number] = self._views[index].project(old.shapes[number], self._highest)
            return products

        products = problem.per_band(project)
        excess = (mean.noise / mean.thermal_noise) ** 2
        new = newton_step(problem, self._views, old, products, mean.covariance, excess)
        gain, size = self._move_to(self._kept(mean, resting + new))
        # Groups are fitted apart, so their sidelobes can make the steps overshoot together. The
        # step has lowered χ² by 2 gain - size.
        if 2 * gain < size and size > SIGNIFICANCE**2 * len(old) * excess:
            share = max(gain / size, 0.1)
            shapes = old.shapes + share * (new.shapes - old.shapes)
            new = Components(shapes, old.fluxes + share * (new.fluxes - old.fluxes))
            self._move_to(self._kept(mean, resting + new))
        peaks_before = mean.peaks_of(old)
        shifts = lengths_of(new.shapes - old.shapes, mean.covariance) @ [1, 0.5]
        changes = np.abs(mean.peaks_of(new) - peaks_before) + shifts * peaks_before
        return new.positions, changes, changes / (peaks_before + 1e-300)

    def _kept(self, mean: ResidualImage, components: Components) -> Components:
        """Return the significant components, with flux where the mask allows their centres."""
        problem = self._problem
        components = selection.merged(mean, components)
        if self.allowed is not None:
            centres = tuple(np.rint(components.positions).astype(int).T)
            own = [problem.allowed(i)[centres] for i in range(len(problem.partition.own_bands))]
            is_allowed = problem.partition.every_band(own, (len(components),)).T
            components = Components(components.shapes, components.fluxes * is_allowed)
        return selection.significant(mean, components)

    def _move_to(
        self, components: Components, trade: Callable[[int], Float32Array] | None = None
    ) -> tuple[float, float]:
        """Take other components and update the residuals.

        Args:
            trade: changes a band's diffuse plane in exchange, and returns that (y, x) change. The
                two nearly cancel, and only their sum counts as drift.

        Returns:
            The change's product with the old residual, and with itself, in units of χ².
        """
        before = self.renderer
        self.replace(components)

        def move(index: int) -> Float64Array:
            diffuse = trade(index) if trade else None
            return self._views[index].move(index, before, self.renderer, diffuse)

        moves = self._problem.per_band(move)
        sums = np.sum([np.zeros(2), *moves.values()], axis=0)
        if self._seen and np.isfinite(self._reach) and not trade:
            places = self.renderer.changed_since(before)
            images, mean = self._seen
            reach = self._reach + REACH + 1
            self._seen = (
                images,
                renewed_near(self._problem, images, mean, self.allowed, places, reach),
            )
        else:
            self.forget_images()
        gain, size = self._problem.partition.sum_over_bands(sums)
        self.drift += max(size, 0) ** 0.5
        return gain, size

    def _renderer_of(self, components: Components) -> Renderer:
        return Renderer(self._problem, components, self._highest, self.thermal_noise)

    def images(self) -> tuple[dict[int, Float32Array], ResidualImage]:
        """Return the (y, x) residual image of each of this rank's bands, and the mean of all."""
        if self._seen:
            return self._seen
        self._seen = residual_images(
            self._problem, self._views, self.beam, self.allowed, self.lobes
        )
        self.thermal_noise = self._seen[1].thermal_noise
        return self._seen
