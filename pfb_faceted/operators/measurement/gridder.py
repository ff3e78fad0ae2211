"""The measurement operator Φ of one band, on the w-gridder of codex-africanus."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from africanus.gridding import wgridder

from pfb_faceted.core.column_storage import ColumnStorage
from pfb_faceted.core.geometry import (
    LIGHT_SPEED,
    Complex64Array,
    Float32Array,
    Float64Array,
    ImageGrid,
)
from pfb_faceted.core.groups import Column
from pfb_faceted.core.rows import Uvw
from pfb_faceted.operators.measurement.gridding_plan import GriddingPlan, Sizes

# The finest and the coarsest relative error. ducc chooses its kernel by the CPU's vector length and
# the number of visibilities, so two runs agree only as far as the coarsest allows: to 60 dB.
ACCURACY = 1e-5
COARSEST = 1e-3
# The gridder's errors over the rms of the residual.
ERROR_SHARE = 0.02
# Coordinates are in wavelengths, so the gridder sees one channel with a wavelength of a metre.
_ONE_CHANNEL = np.array([LIGHT_SPEED])
SWAP = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]])
_ONE_BIN = np.array([0]), np.array([1])


def accuracy_for(misfit: float, signal: float) -> float:
    """Return an accuracy whose errors vanish in a residual, given its χ² and that of the data."""
    if not (0 < misfit < np.inf and 0 < signal < np.inf):
        return ACCURACY
    return float(np.clip(ERROR_SHARE * np.sqrt(misfit / signal), ACCURACY, COARSEST))


class Measurement(Protocol):
    """A linear map from a real (y, x) image to (visibility,) complex values."""

    def forward(self, image: Float32Array) -> Complex64Array:
        """Return the visibilities of an image."""

    def add_adjoint(self, values: Complex64Array, image: Float32Array) -> None:
        """Add the real part of the adjoint of `values` to an image."""


class Gridder:
    """V = Σ I exp(2πi (ul + vm + w(n - 1))), with I in Jy/pixel and no 1/n.

    Pixels beyond the horizon are neither read nor written. `GriddingPlan` says on which pixels it
    works, and whether w-projection takes the w-gridder's place. An `accuracy` is the relative rms
    error, at least 1e-6.

    Args:
        uvw: (visibility, 3) in wavelengths.

    Attributes:
        longest: the greatest |u|, |v| and |w|.
    """

    def __init__(
        self,
        grid: ImageGrid,
        uvw: Uvw,
        nthreads: int = 1,
        storage: ColumnStorage | None = None,
    ) -> None:
        self.grid = grid
        self.uvw = uvw
        self.storage = storage or ColumnStorage()
        self._nthreads = nthreads
        self.longest = np.zeros(3)
        squares = 0.0
        for at in self._spans():
            own = uvw[at]
            self.longest = np.maximum(self.longest, [np.abs(axis).max() for axis in own.T])
            squares += float(own[:, 2] @ own[:, 2])
        rms_w = (squares / max(len(uvw), 1)) ** 0.5
        self._sizes = Sizes(self.longest, rms_w, len(uvw), self.storage.batch, nthreads)
        self._w_phase = grid.w_phase(self.longest[2])
        self._plans: dict[float, GriddingPlan] = {}

    def _stacks(self, accuracy: float) -> bool:
        return self._w_phase > accuracy / 10

    def forward(self, image: Float32Array, accuracy: float) -> Complex64Array:
        """Return the (visibility,) values of a (y, x) image."""
        values = self.storage.new(len(self.uvw), np.complex64)
        for at in self._spans():
            values[at] = 0
        if not image.any():
            return values
        plan = self._plan(accuracy)
        if terms := plan.terms():
            for term in terms:
                term.add_forward(image, self.uvw, self._spans, values)
            return values
        plane = plan.resampler.coarse(image) * plan.gain(divides_by_n=self._stacks(accuracy))
        for at in self.storage.batches(len(values)):
            arguments = self._coordinates(at), _ONE_CHANNEL, plane[None], *_ONE_BIN
            values[at] = wgridder.model(*arguments, **self._options(plan, accuracy))[:, 0]
        return values

    def image(self, values: Column, accuracy: float) -> Float32Array:
        """Return the real part of Φ† applied to (visibility,) values."""
        plan = self._plan(accuracy)
        # In single precision the crowded cells at the centre of the uv plane lose some digits.
        if accuracy >= COARSEST / 10 and (terms := plan.terms()):
            image = np.zeros(self.grid.shape, np.float32)
            for term in terms:
                term.add_adjoint(values, self.uvw, self._spans, image)
            return image
        plane = np.zeros(plan.shape, np.float32)
        options = self._options(plan, accuracy) | {"double_accum": accuracy < COARSEST}
        for at in self.storage.batches(len(self.uvw)):
            column = np.ascontiguousarray(values(at), np.complex64)
            arguments = self._coordinates(at), _ONE_CHANNEL, column[:, None], *_ONE_BIN
            plane += wgridder.dirty(*arguments, *plan.shape, **options)[0]
        gain = plan.gain(divides_by_n=self._stacks(accuracy))
        return plan.resampler.fine(np.where(gain > 0, plane, np.float32(0)) * gain)

    def _spans(self) -> Iterator[slice]:
        return self.storage.spans(len(self.uvw))

    def _options(self, plan: GriddingPlan, accuracy: float) -> dict[str, Any]:
        return {
            "cell": plan.cells[0],
            "celly": plan.cells[1],
            "epsilon": accuracy,
            "nthreads": self._nthreads,
            "do_wstacking": self._stacks(accuracy),
        }

    def _coordinates(self, at: slice) -> Float64Array:
        """Return (-v, u, w), with which the gridder's image is the FITS plane."""
        return self.uvw[at] @ SWAP

    def _plan(self, accuracy: float) -> GriddingPlan:
        # A few steps of accuracy let the next call use the same plan.
        accuracy = min(10 ** (np.floor(2 * np.log10(accuracy) + 1e-9) / 2), accuracy)
        if accuracy not in self._plans:
            self._plans[accuracy] = GriddingPlan(self.grid, self._sizes, accuracy)
        return self._plans[accuracy]
