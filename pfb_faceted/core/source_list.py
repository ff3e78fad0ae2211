"""A sky of point and Gaussian components with smooth spectra."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import (
    FWHM_PER_SIGMA,
    LIGHT_SPEED,
    Float64Array,
    IndexArray,
    PhaseCentre,
)

# A run's own list names each source outside its image by one of these words and a number: the
# first if its flux is apparent, and the second, in a mosaic, if it is true.
OUTSIDE = "outside"
BEYOND = "beyond"
# WSClean names a component by its scale and its number.
WSCLEAN_NAME = re.compile(r"s\d+c\d+")


@dataclass(frozen=True, eq=False)
class SourceList:
    """Components. Every array is (component,) unless it says otherwise.

    Attributes:
        name: a label for each.
        ra: right ascension in radians.
        dec: declination in radians.
        flux: I, the integrated flux density in Jy at the reference frequency.
        spectral_terms: (component, term) c1, c2, …, padded with zeros.
        is_logarithmic: whether the spectrum is I 10^(Σ ck log10(f/f0)^k), or else
            I + Σ ck (f/f0 - 1)^k.
        reference_frequency: f0, in Hz.
        major: the full width at half maximum in radians; zero for a point.
        minor: the same, across the major axis.
        orientation: of the major axis in radians, from north through east.
        is_absolute: whether the shape is on the sky, with north at the component. Otherwise it is
            in the phase centre's l and m, with north along m.
        polarised: (component, 3) Q, U and V in Jy, which are the same at all frequencies.
        rotation: (component, 3) p, χ in radians and RM in rad/m². They add
            p I exp(2i (χ + RM λ²)) to Q + iU.
    """

    name: NDArray[np.str_]
    ra: Float64Array
    dec: Float64Array
    flux: Float64Array
    spectral_terms: Float64Array
    is_logarithmic: NDArray[np.bool_]
    reference_frequency: Float64Array
    major: Float64Array
    minor: Float64Array
    orientation: Float64Array
    is_absolute: NDArray[np.bool_]
    polarised: Float64Array
    rotation: Float64Array

    @classmethod
    def of_polynomials(cls, terms: Float64Array, **columns: NDArray[Any]) -> "SourceList":
        """Return unpolarised shapes on the sky, given (component, power) Jy in f/f0 - 1."""
        count = len(terms)
        return cls(
            flux=terms[:, 0],
            spectral_terms=terms[:, 1:],
            is_logarithmic=np.zeros(count, bool),
            is_absolute=np.ones(count, bool),
            polarised=np.zeros((count, 3)),
            rotation=np.zeros((count, 3)),
            **columns,
        )

    @classmethod
    def joined(cls, lists: Sequence["SourceList"]) -> "SourceList":
        """Return the components of several lists, end to end."""
        columns = {e.name: [getattr(own, e.name) for own in lists] for e in fields(cls)}
        count = max(terms.shape[1] for terms in columns["spectral_terms"])
        columns["spectral_terms"] = [
            np.pad(terms, ((0, 0), (0, count - terms.shape[1])))
            for terms in columns["spectral_terms"]
        ]
        return cls(**{name: np.concatenate(values) for name, values in columns.items()})

    def __len__(self) -> int:
        return len(self.flux)

    @property
    def is_gaussian(self) -> NDArray[np.bool_]:
        """Whether each component has a width."""
        return (self.major > 0) | (self.minor > 0)

    @property
    def is_outside(self) -> NDArray[np.bool_]:
        """Whether each is a source outside a run's image."""
        return self._is_named(f"{OUTSIDE}|{BEYOND}")

    @property
    def is_apparent(self) -> NDArray[np.bool_]:
        """Whether the primary beam is in each one's flux already."""
        return self._is_named(OUTSIDE)

    def _is_named(self, words: str) -> NDArray[np.bool_]:
        return np.array([bool(re.fullmatch(rf"({words})\d+", name)) for name in self.name], bool)

    @property
    def parameters(self) -> str:
        """I, and those of Q, U and V that any component has."""
        has_flux = np.count_nonzero(self.polarised, axis=0) > 0
        has_flux[:2] |= self.rotation[:, 0].any()
        return "I" + "".join(np.array(list("QUV"))[has_flux])

    def take(self, indices: IndexArray) -> "SourceList":
        """Return the list of some of the components."""
        return SourceList(**{each.name: getattr(self, each.name)[indices] for each in fields(self)})

    def flux_at(self, frequency: Float64Array, stokes: str = "I") -> Float64Array:
        """Return the (channel, component) flux densities in Jy at (channel,) frequencies in Hz.

        A spectrum that overflows gives values that are not finite.
        """
        if stokes != "I":
            fraction, angle, measure = self.rotation.T
            turn = 2 * (angle + measure * (LIGHT_SPEED / frequency[:, None]) ** 2)
            share = np.cos(turn) if stokes == "Q" else np.sin(turn) * (stokes == "U")
            turning = fraction * share * self.flux_at(frequency)
            return self.polarised[:, "QUV".index(stokes)] + turning
        ratio = frequency[:, None] / self.reference_frequency
        with np.errstate(all="ignore"):
            variable = np.where(self.is_logarithmic, np.log10(ratio), ratio - 1)
            polynomial = np.zeros(ratio.shape)
            for term in self.spectral_terms.T[::-1]:
                polynomial = (polynomial + term) * variable
            return np.where(self.is_logarithmic, self.flux * 10**polynomial, self.flux + polynomial)

    def directions(self, centre: PhaseCentre) -> Float64Array:
        """Return the (component, 3) l, m and n about `centre`; n < 0 beyond 90 degrees from it."""
        return _east_north_towards(self.ra, self.dec)[2].T @ _axes_of(centre).T

    def recentred(self, old: PhaseCentre, new: PhaseCentre) -> "SourceList":
        """Return the list whose l, m and n about `new` are those of this one about `old`."""
        ra, dec = _ra_and_dec(self.directions(old) @ _axes_of(new))
        return replace(self, ra=ra, dec=dec)

    def widths(self, centre: PhaseCentre) -> Float64Array:
        """Return the major and minor axes as (2, component, 3) vectors in l, m and n.

        Their lengths are the standard deviations in radians. Absolute ones are tangent to the sky
        at the component, and the others at `centre`.
        """
        ra = np.where(self.is_absolute, self.ra, centre.ra)
        dec = np.where(self.is_absolute, self.dec, centre.dec)
        east, north, _ = _east_north_towards(ra, dec)
        sine = np.sin(self.orientation)
        cosine = np.cos(self.orientation)
        major = self.major * (sine * east + cosine * north)
        minor = self.minor * (cosine * east - sine * north)
        return np.stack([major.T, minor.T]) @ _axes_of(centre).T / FWHM_PER_SIGMA


def sky_coordinates(
    cosines: Float64Array, centre: PhaseCentre
) -> tuple[Float64Array, Float64Array, Float64Array]:
    """Return the RA and Dec in radians of (position, 2) l and m, and their local scales.

    Those are the (position, 2, 2) derivatives of the angles to the east and north by l and m.
    """
    n = np.sqrt(1 - np.sum(cosines**2, axis=1))
    axes = _axes_of(centre)
    ra, dec = _ra_and_dec(np.column_stack([cosines, n]) @ axes)
    tangents = axes[:2] - (cosines / n[:, None])[..., None] * axes[2]
    return ra, dec, _east_north_towards(ra, dec)[:2].transpose(2, 0, 1) @ tangents.mT


def _ra_and_dec(vectors: Float64Array) -> tuple[Float64Array, Float64Array]:
    """Return those of (position, 3) equatorial vectors, in radians."""
    x, y, z = vectors.T
    return np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))


def _axes_of(centre: PhaseCentre) -> Float64Array:
    """Return the (3, 3) matrix whose rows are the equatorial unit vectors of l, m and n."""
    return _east_north_towards(np.array(centre.ra), np.array(centre.dec))


def _east_north_towards(ra: Float64Array, dec: Float64Array) -> Float64Array:
    """Return three equatorial unit vectors, as (vector, xyz, …), at positions in radians."""
    east = [-np.sin(ra), np.cos(ra), np.zeros_like(ra)]
    north = [-np.sin(dec) * np.cos(ra), -np.sin(dec) * np.sin(ra), np.cos(dec)]
    towards = [np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]
    return np.array([east, north, towards])
