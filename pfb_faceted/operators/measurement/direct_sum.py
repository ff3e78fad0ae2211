"""The visibilities of points and Gaussians, summed term by term."""

from collections.abc import Iterator

import numpy as np

from pfb_faceted.core.geometry import LIGHT_SPEED, Complex64Array, Float32Array, Float64Array
from pfb_faceted.core.source_list import SourceList
from pfb_faceted.core.threads import Threads, strips
from pfb_faceted.operators.kernels.jit import inlined, kernel
from pfb_faceted.sky.sky import polynomial_at

_MOST_COMPONENTS = 512
# Rows times components at a time, so that the temporary arrays stay in the processor's cache.
_TERMS = 2**17
# Gaussians level off at exp(-40), because subnormal numbers are slow.
_LEAST_EXPONENT = -40.0


def component_blocks(sources: SourceList) -> Iterator[SourceList]:
    """Yield the list in parts of bounded size, with points apart from the costlier Gaussians."""
    is_gaussian = sources.is_gaussian
    for indices in (np.flatnonzero(~is_gaussian), np.flatnonzero(is_gaussian)):
        for start, stop in strips(len(indices), _MOST_COMPONENTS):
            yield sources.take(indices[start:stop])


class DirectSum:
    """V = Σ S exp(2πi (ul + vm + w(n - 1))) exp(-2π² ((b·major)² + (b·minor)²)).

    Here b is (u, v, w) in wavelengths. Phases are reduced to one turn in double precision. The rest
    is in single precision, so each term is good to about 1e-7 of its flux.

    Args:
        offsets: (component, 3) l, m and n - 1.
        widths: (axis, component, 3) the two axes' deviations, as changes of l, m and n.
    """

    def __init__(self, offsets: Float64Array, widths: Float64Array) -> None:
        self._vectors = np.stack([offsets, *widths], axis=1).astype(float, "C")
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
        fluxes = flux.mT.astype(np.float32, "C")

        def fill(rows: slice) -> None:
            own = np.ascontiguousarray(uvw[rows].T, float)
            for channel, scale in enumerate(scales):
                real, imaginary = fluxes[channel] @ self._waves(own, scale)
                values[:, channel, rows].real = real
                values[:, channel, rows].imag = imaginary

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
            real, imaginary = terms.T @ self._waves(uvw[rows].T)
            values[rows].real = polynomial_at(offsets[rows], real)
            values[rows].imag = polynomial_at(offsets[rows], imaginary)
        return values

    def matched(self, uvw: Float64Array, values: Complex64Array) -> Float64Array:
        """Return the (component, set) sums of the real part of conj(a unit source) x values.

        Args:
            uvw: (visibility, 3) in wavelengths.
            values: (visibility, set).
        """
        sums = np.zeros((len(self._vectors), values.shape[1]))
        for rows in self._spans(len(uvw)):
            parts = np.array([values[rows].real, values[rows].imag], np.float32)
            sums += np.sum(self._waves(uvw[rows].T) @ parts, axis=0)
        return sums

    def _spans(self, count: int) -> list[slice]:
        return [slice(*strip) for strip in strips(count, self._rows_at_once)]

    def _waves(self, uvw: Float64Array, scale: float = 1.0) -> Float32Array:
        """Return the (real or imaginary, component, row) unit sources, on (3, row) baselines."""
        waves = np.empty((2, len(self._vectors), uvw.shape[1]), np.float32)
        _fill(np.ascontiguousarray(uvw, float), scale * self._vectors, waves)
        return waves


@inlined
def fringe(turns: float) -> tuple[np.float32, np.float32]:
    """Return the cosine and sine of a phase, by series in its half that the compiler vectorises."""
    half = np.float32(np.pi * (turns - np.rint(turns)))
    square = half * half
    cosine = sine = np.float32(1)
    for power in range(12, 0, -2):
        cosine = np.float32(1) - cosine * square * np.float32(1 / (power * (power - 1)))
        sine = np.float32(1) - sine * square * np.float32(1 / (power * (power + 1)))
    sine *= half
    return (cosine - sine) * (cosine + sine), (sine + sine) * cosine


@inlined
def envelope(variance: float) -> np.float32:
    """Return exp(-2π² variance), as the 256th power of a series."""
    small = max(-2 * np.pi**2 * variance, _LEAST_EXPONENT) / 256
    value = 1.0
    for power in range(5, 0, -1):
        value = 1 + value * small * (1 / power)
    for _ in range(8):
        value *= value
    return np.float32(value)


@inlined
def along(vector: Float64Array, uvw: Float64Array, row: int) -> float:
    """Return the product of a (3,) vector with one of (3, row) baselines."""
    return vector[0] * uvw[0, row] + vector[1] * uvw[1, row] + vector[2] * uvw[2, row]


@inlined
def as_triple(vector: Float64Array) -> tuple[float, float, float]:
    """Return a vector's values, which a loop can then keep in registers."""
    return vector[0], vector[1], vector[2]


@kernel("void(f8[:,::1], f8[:,:,::1], f4[:,:,::1])")
def _fill(uvw: Float64Array, vectors: Float64Array, waves: Float32Array) -> None:
    for number in range(len(vectors)):
        real = waves[0, number]
        imaginary = waves[1, number]
        offset = as_triple(vectors[number, 0])
        for row in range(len(real)):
            real[row], imaginary[row] = fringe(along(offset, uvw, row))
        if vectors[number, 1:].any():
            minor = as_triple(vectors[number, 1])
            major = as_triple(vectors[number, 2])
            for row in range(len(real)):
                factor = envelope(along(minor, uvw, row) ** 2 + along(major, uvw, row) ** 2)
                real[row] *= factor
                imaginary[row] *= factor
