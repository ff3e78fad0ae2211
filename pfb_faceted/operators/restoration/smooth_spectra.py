"""Spectra of a few terms, fitted to the bands as WSClean's -fit-spectral-pol and its kin do."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from pfb_faceted.core.geometry import Float64Array
from pfb_faceted.operators.restoration.power_law import fit_power_laws


@dataclass(frozen=True)
class SmoothSpectra:
    """Each is Σ cₖ (ν/ν₀ - 1)ᵏ or, if it is logarithmic, c₀ exp(Σ cₖ lnᵏ(ν/ν₀)) from k = 1.

    Attributes:
        terms: the (spectrum, term) cₖ.
        is_logarithmic: (spectrum,).
        reference: ν₀ in Hz.
    """

    terms: Float64Array
    is_logarithmic: NDArray[np.bool_]
    reference: float

    def at(self, frequency: float) -> tuple[Float64Array, Float64Array]:
        """Return the (spectrum,) values at a frequency in Hz, and their derivatives by ln ν."""
        ratio = frequency / self.reference
        variable = np.where(self.is_logarithmic, np.log(ratio), ratio - 1)
        values = polynomial.polyval(variable, self.terms.T, tensor=False)
        slopes = polynomial.polyval(variable, polynomial.polyder(self.terms.T), tensor=False)
        first = self.terms[:, 0]
        powers = first * np.exp(np.minimum(values - first, 200))
        slopes *= np.where(self.is_logarithmic, powers, ratio)
        return np.where(self.is_logarithmic, powers, values), np.asarray(slopes, np.float64)


@dataclass(frozen=True)
class SpectralFit:
    """A weighted least-squares fit to the means of groups of neighbouring bands.

    Attributes:
        frequency: the (band,) centres in Hz.
        weight: (band,), zero without data.
        terms: their number, which is never more than that of the groups with data.
        groups: their number; None makes one of each band.
    """

    frequency: Float64Array
    weight: Float64Array
    terms: int
    groups: int | None
    is_logarithmic: bool

    def of(self, values: Float64Array, reference: float) -> SmoothSpectra:
        """Fit (spectrum, band) values, about a reference frequency in Hz.

        A spectrum that no power law follows, as when it changes sign, gets the polynomial.
        """
        nband = len(self.frequency)
        labels = np.arange(nband) * min(self.groups or nband, nband) // nband
        shares = (labels == np.unique(labels[self.weight > 0])[:, None]) * self.weight
        weight = shares.sum(axis=1)
        shares /= weight[:, None]
        means = values @ shares.T
        ratios = shares @ self.frequency / reference
        count = min(self.terms, len(weight))
        # Over a narrow band, the powers of the variable would differ by too many digits.
        span = np.abs(self.frequency / reference - 1).max()
        scales = span ** np.arange(count)
        roots = np.sqrt(weight / weight.max())
        powers = polynomial.polyvander((ratios - 1) / span, count - 1)
        terms = (means * roots) @ np.linalg.pinv(powers * roots[:, None]).T / scales
        plain = SmoothSpectra(terms, np.zeros(len(values), bool), reference)
        if not self.is_logarithmic:
            return plain
        signs = np.sign(means[:, :1])
        is_of_one_sign = (signs * means > 0).all(axis=1, keepdims=True)
        # As in WSClean, the groups count alike here. Tiny errors keep all the terms.
        errors = 1e-12 * np.abs(means).max(axis=1, keepdims=True) + 1e-100
        weights = np.broadcast_to(is_of_one_sign / errors**2, means.shape)
        laws = fit_power_laws(signs * means, weights, np.log(ratios) / span, count)[0] / scales
        laws[:, :1] *= signs
        # One that is steep between the groups may run away beyond them.
        peaks = self._peaks(SmoothSpectra(laws, ~plain.is_logarithmic, reference))
        is_sound = peaks < 2 * self._peaks(plain)
        return SmoothSpectra(np.where(is_sound[:, None], laws, terms), is_sound, reference)

    def _peaks(self, spectra: SmoothSpectra) -> Float64Array:
        return np.asarray(np.max([np.abs(spectra.at(each)[0]) for each in self.frequency], axis=0))
