"""The visibilities of points and Gaussians, summed term by term."""

from collections.abc import Iterator

import numpy as np

from pfb_faceted.core.geometry import LIGHT_SPEED, Complex64Array, Float32Array, Float64Array
from pfb_faceted.core.source_list import SourceList
from pfb_faceted.core.threads import Threads, strips
from pfb_faceted.sky.sky import polynomial_at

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

    Here b is (u, v, w) in wavelengths. Phases are reduced to one turn in double precision. The rest
    is in single precision, where NumPy's sine and cosine are vectorised, so each term is good to
    about 1e-7 of its flux.

    Args:
        offsets: (component, 3) l, m and n - 1.
        widths: (axis, component, 3) the two axes' deviations, as changes of l, m and n.
    """

    def __init__(self, offsets: Float64Array, widths: Float64Array) -> None:
        self._offsets = offsets.T
        self._widths = widths.mT if widths.any() else None
        self._rows_at_once = max(_TERMS // len(offsets), 1)

    def of_channels(
        self, uvw: Float64Array, frequency: Float64Array, flux: Float64Array, threads: Threads
    ) -> Complex64Array:
        """Return the (sky, channel, row) visibilities of some skies with these components.

        Args:
            uvw: (row, 3) in metres.
            frequency: (channel,) in Hz.
            flux: S, as (channel, component, sky).
            threads: those that share the rows.
        """
        values = np.empty((flux.shape[2], len(frequency), len(uvw)), np.complex64)
        scales = (frequency / LIGHT_SPEED).tolist()
        fluxes = flux.astype(np.float32, "C")

        def fill(rows: slice) -> None:
            for channel, (real, imaginary) in enumerate(self._waves(uvw[rows], scales)):
                values[:, channel, rows].real = (real @ fluxes[channel]).T
                values[:, channel, rows].imag = (imaginary @ fluxes[channel]).T

        threads.map(fill, self._spans(len(uvw)))
        return values

    def of_polynomials(
        self, uvw: Float64Array, offsets: Float32Array, terms: Float64Array
    ) -> Complex64Array:
        """Return (visibility,) values.

        Args:
            uvw: (visibility, 3) in wavelengths.
            offsets: (visibility,) or (1,) ν / ν̄ - 1.
            terms: S, as (component, power) coefficients of that.
        """
        values = np.empty(len(uvw), np.complex64)
        offsets = np.broadcast_to(offsets, len(uvw))
        terms = terms[:, : 1 + np.flatnonzero(terms.any(axis=0)).max()]
        terms = terms.astype(np.float32 if terms.shape[1] < 3 else float)
        for rows in self._spans(len(uvw)):
            ((real, imaginary),) = self._waves(uvw[rows], [1.0])
            values[rows].real = polynomial_at(offsets[rows], terms.T @ real.T)
            values[rows].imag = polynomial_at(offsets[rows], terms.T @ imaginary.T)
        return values

    def _spans(self, count: int) -> list[slice]:
        return [slice(*strip) for strip in strips(count, self._rows_at_once)]

    def _waves(
        self, uvw: Float64Array, scales: list[float]
    ) -> Iterator[tuple[Float32Array, Float32Array]]:
        """Yield the (row, component) parts of unit sources, for each factor on the baselines."""
        delay = uvw @ self._offsets
        decay = None
        if self._widths is not None:
            decay = (-2 * np.pi**2 * ((uvw @ self._widths) ** 2).sum(axis=0)).astype(np.float32)
        for scale in scales:
            turns = delay * scale
            turns -= np.rint(turns)
            phase = turns.astype(np.float32)
            phase *= 2 * np.pi
            real = np.cos(phase)
            imaginary = np.sin(phase, out=phase)
            if decay is not None:
                envelope = np.exp(np.maximum(decay * scale**2, _LEAST_EXPONENT))
                real *= envelope
                imaginary *= envelope
            yield real, imaginary
