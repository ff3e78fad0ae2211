"""Polarised Measurement Sets, made without the product."""

import numpy as np
from astropy.io import fits
from gains import simulated_set
from observations import CELL, SIZE, Rows, sky, tracks
from oracles import ARCSEC, LIGHT_SPEED, directions

FREQUENCY = np.linspace(1e9, 1.45e9, 16)
CIRCULAR = ("RR", "RL", "LR", "LL")
LINEAR = ("XX", "XY", "YX", "YY")


def source(flux, place, size=0.0, fraction=0.0, angle=0.0, measure=0.0, circular=0.0):
    """Return a Gaussian's (channel,) I, Q, U and V, its place and its deviation in pixels."""
    total = flux * (FREQUENCY / 1e9) ** -0.7
    turn = 2 * (np.radians(angle) + measure * (LIGHT_SPEED / FREQUENCY) ** 2)
    linear = fraction * total * np.exp(1j * turn)
    return {"I": total, "Q": linear.real, "U": linear.imag, "V": circular * total}, place, size


def stokes_values(uvw, sources):
    """Return each parameter's (row, channel) visibilities, by a direct sum."""
    uvw = uvw[:, None] * FREQUENCY[:, None] / LIGHT_SPEED
    values = dict.fromkeys("IQUV", 0 * uvw[..., 0])
    for spectra, place, size in sources:
        direction = directions(*np.array(place), (SIZE, SIZE), CELL * ARCSEC)
        decay = 2 * (np.pi * size * CELL * ARCSEC) ** 2 * np.sum(uvw[..., :2] ** 2, axis=-1)
        wave = np.exp(2j * np.pi * uvw @ direction - decay)
        values = {name: values[name] + spectra[name] * wave for name in values}
    return values


def correlations_of(values, names):
    i, q, u, v = (values[name] for name in "IQUV")
    known = {"XX": i + q, "XY": u + 1j * v, "YX": u - 1j * v, "YY": i - q}
    known |= {"RR": i + v, "RL": q + 1j * u, "LR": q - 1j * u, "LL": i - v}
    return np.stack([(known | values)[name] for name in names], axis=-1)


def polarised_rows(sources, names=LINEAR, noise=0.01, seed=0):
    columns = tracks(antennas=14, times=8, metres=1500.0)
    data = correlations_of(stokes_values(columns["UVW"], sources), names)
    draws = np.random.default_rng(seed).standard_normal((*data.shape[:2], 2 * len(names)))
    columns["DATA"] = data + noise * draws.view(complex)
    columns["FLAG"] = np.zeros(data.shape, bool)
    columns["WEIGHT"] = np.full(data.shape[::2], noise**-2.0)
    return Rows(FREQUENCY, columns, names, FREQUENCY[1] - FREQUENCY[0])


def simulated_polarised(folder, **settings):
    """Return `simulated_set` of a sky with 30 % at 20 degrees, and 2 % in V."""
    turn = np.radians(40)
    shares = np.array([1, 0.3 * np.cos(turn), 0.3 * np.sin(turn), 0.02])
    header = fits.Header({"CTYPE3": "STOKES", "CRVAL3": 1, "CDELT3": 1, "CRPIX3": 1})
    fits.writeto(folder / "iquv.fits", shares[:, None, None] * np.pad(sky(), 8), header)
    return simulated_set(folder, **{"sky": folder / "iquv.fits", "pol": "IQUV"} | settings)
