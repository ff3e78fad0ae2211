"""What Faraday rotation and the spectral index add to Q and U within each band."""

import numpy as np
from scipy import ndimage

from pfb_faceted.core.geometry import Complex64Array, Float32Array, Float64Array
from pfb_faceted.core.planes import occupancy
from pfb_faceted.operators.measurement.gridder import COARSEST
from pfb_faceted.operators.restoration.faraday import fit_faraday
from pfb_faceted.sky.sky import Sky
from pfb_faceted.solvers.components.stamps import Stamps
from pfb_faceted.solvers.polarisation.sub_bands import SubBands
from pfb_faceted.solvers.problem import Problem

# The diffuse cube's rotation measure is sought on squares of so many pixels, and up to this rms
# turn of the angle within a band, in radians. Beyond that the band's mean is too depolarised.
_SQUARE = 4
_TURN = 0.5
# A term whose peak is under this share of the image's noise is left out.
_UNSEEN = 0.3


class InBand:
    """The higher orders of `SubBands`, as images. Construction is collective.

    Args:
        count: the parameters: two for Q and U, and otherwise one.
        planes: the (own plane, y, x) diffuse model.
        index: its spectral index.
        stamps, spectra: the components, and their (component, plane, order) terms from order one.
    """

    def __init__(
        self,
        problem: Problem,
        sub_bands: SubBands,
        count: int,
        planes: Float32Array,
        index: float,
        stamps: Stamps,
        spectra: Float64Array,
    ) -> None:
        self._problem = problem
        self._sub_bands = sub_bands
        self._count = count
        self._planes = planes
        self._stamps = stamps
        self._spectra = spectra
        self._trials = sub_bands.trials(_TURN)
        self._trial_of = np.zeros([-(-size // _SQUARE) for size in problem.grid.shape], np.intp)
        self._table = sub_bands.templates(self._trials, index)
        if len(self._trials) > 1 and spectra.shape[2]:
            self._fit_rotation(index)

    def _fit_rotation(self, index: float) -> None:
        """Make a finer table, and find each square's place in it."""
        partition = self._problem.partition
        has_flux = np.zeros(self._trial_of.shape)
        for plane in self._planes:
            has_flux += occupancy(plane, _SQUARE)
        is_used = partition.comm.sum(has_flux) > 0
        own = [
            ndimage.gaussian_filter(_block_sums(plane), 1.0, mode="constant")[is_used]
            for plane in self._planes
        ]
        values = partition.every_band(own, (int(is_used.sum()),)).T
        has_data = self._sub_bands.has_order[:, 0]
        weights = np.broadcast_to(1.0 * has_data, values.shape)
        fine = np.linspace(self._trials[0], self._trials[-1], 8 * len(self._trials) - 7)
        self._table = self._sub_bands.templates(fine, index)
        measures = np.zeros(len(values))
        if has_data.sum() > self._count:
            # Bands of like brightness count alike, whatever the spectral index.
            values = values / (np.linalg.norm(values, axis=0) + 1e-30).reshape(-1, 2).mean(
                1
            ).repeat(2)
            measures = fit_faraday(
                values,
                weights,
                weights,
                self._trials,
                lambda measures, _: self._sub_bands.templates(measures, index)[..., 0],
            ).rotation_measure
        self._trial_of[is_used] = np.rint(np.interp(measures, fine, np.arange(len(fine))))

    def image(self, index: int, order: int) -> Float32Array:
        """Return the (y, x) term of one order from one, in one of `problem.bands`."""
        plane = self._problem.partition.own_bands[index]
        own = self._table[:, plane]
        # The factors on the plane itself and, for Q and U, on the band's other one.
        ratios = own[:, order] / np.where(own[:, 0] == 0, 1, own[:, 0])
        image = self._spread(ratios.real) * self._planes[index]
        if self._count == 2:
            sign = 1 if index % 2 else -1
            image += self._spread(sign * ratios.imag) * self._planes[index ^ 1]
        self._stamps.add(self._spectra[:, plane, order - 1], image)
        return image

    def _spread(self, table: Float64Array) -> Float32Array:
        ny, nx = self._problem.grid.shape
        values = table.astype(np.float32)[self._trial_of]
        return values.repeat(_SQUARE, axis=0).repeat(_SQUARE, axis=1)[:ny, :nx]

    def visibilities(self, index: int, noise: float, beam_area: float) -> Complex64Array | None:
        """Return the (visibility,) sum of the terms that can be seen, if there are any.

        Args:
            noise: the rms of the band's image.
            beam_area: in pixels.
        """
        operator = self._problem.operators[index]
        orders = self._sub_bands.has_order[self._problem.partition.own_bands[index]]
        basis = self._sub_bands.powers(index)
        total = None
        # Each order has an accuracy of its own, and only one image is held at a time.
        for order in range(1, int(orders.sum())):
            image = self.image(index, order)
            peak = min(float(np.abs(image).sum()), beam_area * float(np.abs(image).max()))
            if peak < _UNSEEN * noise:
                continue
            accuracy = float(np.clip(noise / peak / 10, COARSEST / 100, COARSEST))
            values = operator.predict(Sky({order: image}, basis=basis), accuracy)
            for at in self._problem.bands[index].spans():
                values[at] += 0 if total is None else total[at]
            total = values
        return total


def _block_sums(plane: Float32Array) -> Float32Array:
    rows, columns = (np.arange(0, size, _SQUARE) for size in plane.shape)
    return np.add.reduceat(np.add.reduceat(plane, rows, axis=0), columns, axis=1)
