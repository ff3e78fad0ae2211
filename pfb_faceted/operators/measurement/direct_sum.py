"""The visibilities of points and Gaussians, summed term by term."""

from collections.abc import Iterator

import numpy as np

from pfb_faceted.core.geometry import (
    LIGHT_SPEED,
    Complex64Array,
    Float64Array,
    PhaseCentre,
)
from pfb_faceted.core.source_list import SourceList
from pfb_faceted.core.threads import Threads, strips

_MOST_COMPONENTS = 512
# Rows times components at a time, so that the temporary arrays stay in the processor's cache.
_TERMS = 2**16
# Gaussians level off at exp(-40), because subnormal numbers are slow.
_LEAST_EXPONENT = np.float32(-40)


def component_blocks(sources: SourceList) -> Iterator[SourceList]:
    """Yield the list in parts of bounded size, with points apart from the costlier Gaussians."""
    is_gaussian = sources.is_gaussian
    for indices in (np.flatnonzero(~is_gaussian), np.flatnonzero(is_gaussian)):
        for start, stop in strips(len(indices), _MOST_COMPONENTS):
            yield sources.take(indices[start:stop])


class DirectSum:
    """V = Σ S exp(2πi (ul + vm + w(n - 1))) exp(-2π² ((b·major)² + (b·minor)²)).

    Here b is (u, v, w) in wavelengths, and the axes are those of `SourceList.widths`. Phases are
    reduced to one turn in double precision. The rest is in single precision, where NumPy's sine
    and cosine are vectorised, so each term is good to about 1e-7 of its flux.

    Args:
        sources: one of `component_blocks`.
        centre: the phase centre.
        frequency: (channel,) in Hz.
        flux: S, as (channel, component) apparent flux densities in Jy.
    """

    def __init__(
        self, sources: SourceList, centre: PhaseCentre, frequency: Float64Array, flux: Float64Array
    ) -> None:
        self._offsets = (sources.directions(centre) - [0, 0, 1]).T
        self._widths = sources.widths(centre).mT if sources.is_gaussian.any() else None
        self._per_metre = (frequency / LIGHT_SPEED).tolist()
        self._flux = flux.astype(np.float32)
        self._rows_at_once = max(_TERMS // len(sources), 1)

    def visibilities(self, uvw: Float64Array, threads: Threads) -> Complex64Array:
        """Return the (channel, row) visibilities in Jy of (row, 3) baselines in metres."""
        values = np.empty((len(self._per_metre), len(uvw)), np.complex64)
        spans = [slice(*strip) for strip in strips(len(uvw), self._rows_at_once)]
        threads.map(lambda rows: self._fill(values[:, rows], uvw[rows]), spans)
        return values

    def _fill(self, values: Complex64Array, uvw: Float64Array) -> None:
        delay = uvw @ self._offsets
        decay = None
        if self._widths is not None:
            decay = (-2 * np.pi**2 * ((uvw @ self._widths) ** 2).sum(axis=0)).astype(np.float32)
        for channel, per_metre in enumerate(self._per_metre):
            turns = delay * per_metre
            turns -= np.rint(turns)
            phase = turns.astype(np.float32)
            phase *= 2 * np.pi
            real = np.cos(phase)
            imaginary = np.sin(phase, out=phase)
            if decay is not None:
                envelope = np.exp(np.maximum(decay * per_metre**2, _LEAST_EXPONENT))
                real *= envelope
                imaginary *= envelope
            values[channel].real = real @ self._flux[channel]
            values[channel].imag = imaginary @ self._flux[channel]
