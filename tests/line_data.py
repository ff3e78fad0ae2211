"""Measurement Sets of spectral lines on a continuum, made without the product."""

import numpy as np
from observations import CELL, SIZE, Rows, tracks, write_set
from oracles import ARCSEC, LIGHT_SPEED, directions

REST = 1.42e9
# The row and column of the continuum source, and of the cloud.
SOURCE = 30.4, 14.7
CLOUD = 18.3, 29.6


def channels(count, width=5e4):
    return REST + width * (np.arange(count) - count // 2)


def profile(count, middle, width):
    return np.exp(-0.5 * ((np.arange(count) - middle) / width) ** 2)


def line_rows(frequency, sources, noise=0.03, seed=0):
    """Return rows for (spectrum, (row, column), deviation in pixels) Gaussian sources."""
    columns = tracks(antennas=16, times=8, metres=2500.0)
    uvw = columns["UVW"][:, None] * frequency[:, None] / LIGHT_SPEED
    signal = np.zeros(uvw.shape[:2], complex)
    for spectrum, place, size in sources:
        direction = directions(*np.array(place), (SIZE, SIZE), CELL * ARCSEC)
        decay = 2 * (np.pi * size * CELL * ARCSEC) ** 2 * np.sum(uvw[..., :2] ** 2, axis=-1)
        signal += spectrum * np.exp(2j * np.pi * uvw @ direction - decay)
    draws = np.random.default_rng(seed).standard_normal((*signal.shape, 4)).view(complex)
    columns["DATA"] = signal[..., None] + noise * draws
    columns["FLAG"] = np.zeros(draws.shape, bool)
    columns["WEIGHT"] = np.full((len(signal), 2), noise**-2.0)
    return Rows(frequency, columns, width=frequency[1] - frequency[0])


def line_set(path, rows):
    """Write them in the LSRK frame, and return the options that image each channel."""
    write_set(path, rows, spectral_frame=1)
    return "--ms", path, "--nx", SIZE, "--cell-size", CELL, "--channels-per-band", 1


def flux_near(cube, place, reach=8):
    row, column = map(round, place)
    return cube[:, row - reach : row + reach + 1, column - reach : column + reach + 1].sum((1, 2))
