"""Dirty cubes and their PSFs, made without the product."""

import numpy as np
from astropy.io import fits
from scipy import ndimage, signal


def line_sky(size=32, bands=8):
    """Return blobs with power laws, and a point with a line in one band."""
    y, x = np.indices((size, size)) / size
    wide = np.exp(-((x - 0.4) ** 2 + (y - 0.55) ** 2) / 0.015)
    narrow = 2 * np.exp(-((x - 0.65) ** 2 / 0.002 + (y - 0.35) ** 2 / 0.006))
    ratios = np.linspace(1, 1.4, bands)[:, None, None]
    cube = wide * ratios**-0.9 + narrow * ratios**0.3
    cube[bands // 2] += 2 * narrow
    return cube * (cube > 0.02)


def filaments(size, ratios, seed):
    """Return filaments and points at these ratios of frequency, with a line in one band."""
    generator, sky, points = np.random.default_rng(seed), *np.zeros((2, size, size))
    along = np.linspace(0, 1, 600)[:, None]
    shares = np.hstack([(1 - along) ** 2, 2 * along * (1 - along), along**2])
    for _ in range(6):
        curve = shares @ generator.uniform(0.15 * size, 0.85 * size, (3, 2))
        np.add.at(sky, tuple(curve.astype(int).T), generator.uniform(0.3, 1) * size / 200)
    points[tuple(generator.integers(8, size - 8, (2, 15)))] = generator.uniform(1, 6, 15)
    ratios = ratios[:, None, None]
    cube = ndimage.gaussian_filter(sky, 1.2) * ratios**-0.8 + points * ratios**0.2
    y, x = np.indices(sky.shape)
    cube[len(cube) // 2] += 1.5 * np.exp(-((y - 0.4 * size) ** 2 + (x - 0.6 * size) ** 2) / 32)
    return cube


def lopsided_psfs(size, ratios):
    """Return PSFs with a sidelobe on one side only, at these ratios of frequency."""
    y, x = np.indices((size, size)) - size // 2
    k = ratios[:, None, None]
    psf = np.exp(-((x + 0.3 * y) ** 2 / 2 + y**2) * k**2 / 2)
    psf += 0.3 * np.exp(-((x - 3 / k) ** 2 + (y - 2 / k) ** 2) / 3)
    psf += 0.05 * np.exp(-np.hypot(x + 3, y) / 8) * np.cos(0.8 * k * np.hypot(x, y))
    return psf / psf[:, size // 2, size // 2, None, None]


def psfs(size, bands, visibilities=400, reach=0.09, seed=0):
    """Return natural PSFs of random baselines, which lengthen with the band."""
    points = np.random.default_rng(seed).standard_normal((visibilities, 2)) * reach
    lags = np.arange(size) - size // 2
    planes = []
    for ratio in np.linspace(1, 1.4, bands):
        down, across = np.exp(2j * np.pi * ratio * points.T[..., None] * lags)
        planes.append((down.T @ across).real / visibilities)
    return np.array(planes)


def convolved(cube, psf, periodic=False):
    if periodic:
        gains = np.fft.fft2(np.fft.ifftshift(psf, axes=(1, 2)))
        return np.fft.ifft2(np.fft.fft2(cube) * gains).real
    top, left = (size // 2 for size in psf.shape[1:])
    full = signal.fftconvolve(cube, psf, axes=(1, 2))
    return full[:, top : top + cube.shape[1], left : left + cube.shape[2]]


def correlated_noise(size, bands, seed, visibilities=400, reach=0.09):
    """Return the unit noise that the baselines of `psfs` give a dirty image."""
    points = np.random.default_rng(0).standard_normal((visibilities, 2)) * reach
    generator, planes = np.random.default_rng(seed), []
    for ratio in np.linspace(1, 1.4, bands):
        down, across = np.exp(2j * np.pi * ratio * points.T[..., None] * np.arange(size))
        values = generator.standard_normal(2 * visibilities).view(complex)
        planes.append(((down.T * values) @ across).real / visibilities**0.5)
    return np.array(planes)


def observed(truth, colour, snr_db=20, seed=1):
    """Return a dirty cube, its PSFs and its noise: periodic and white, or as an array sees it."""
    (bands, size, _), is_white = truth.shape, colour == "white"
    psf = psfs(size if is_white else 2 * size, bands)
    clean = convolved(truth, psf, periodic=is_white)
    rms = np.sqrt(np.mean(clean**2)) * 10 ** (-snr_db / 20)
    white = np.random.default_rng(seed).standard_normal(truth.shape)
    return clean + rms * (white if is_white else correlated_noise(size, bands, seed)), psf, rms


def best_wiener_db(truth, dirty, psf):
    """Return the SNR of the best of the filters H†y / (|H|² + λ) and y / (H + λ)."""
    size, start = truth.shape[1], (psf.shape[1] - truth.shape[1]) // 2
    cut = psf[:, start : start + size, start : start + size]
    gain, data = np.fft.fft2(np.fft.ifftshift(cut, axes=(1, 2))), np.fft.fft2(dirty)
    errors = [
        np.linalg.norm(np.fft.ifft2(data * factor).real - truth)
        for level in np.logspace(-3, 4, 29)
        for factor in (gain.conj() / (abs(gain) ** 2 + level), 1 / (abs(gain) + level))
    ]
    return 20 * np.log10(np.linalg.norm(truth) / min(errors))


def starlet(cube):
    """Return the (plane, coefficient) starlet of four levels, with zero extension."""
    pieces = []
    for level in range(4):
        taps = np.zeros(4 * 2**level + 1)
        taps[:: 2**level] = np.array([1, 4, 6, 4, 1]) / 16
        smooth = cube
        for axis in (1, 2):
            smooth = ndimage.convolve1d(smooth, taps, axis, mode="constant")
        pieces, cube = [*pieces, cube - smooth], smooth
    return np.hstack([piece.reshape(len(cube), -1) for piece in (*pieces, cube)])


def sky_cards(shape, cell=2.0):
    return {
        "CTYPE1": "RA---TAN",
        "CRVAL1": 150.0,
        "CDELT1": -cell / 3600,
        "CRPIX1": 3.0,
        "CTYPE2": "DEC--TAN",
        "CRVAL2": 20.0,
        "CDELT2": cell / 3600,
        "CRPIX2": shape[-2] / 2,
    }


def frequency_cards(axis=3, first=1e9, step=5e7):
    values = {"CTYPE": "FREQ", "CRVAL": first, "CDELT": step, "CRPIX": 1.0, "CUNIT": "Hz"}
    return {f"{key}{axis}": value for key, value in values.items()}


def save(path, data, *cards):
    header = fits.Header({key: value for each in cards for key, value in each.items()})
    fits.writeto(path, np.asarray(data, np.float32), header, overwrite=True)
    return path


def save_pair(folder, dirty, psf):
    """Write both with coordinates, and return the options that name them."""
    paths = [
        save(folder / f"{name}.fits", cube, sky_cards(cube.shape), frequency_cards())
        for name, cube in (("dirty", dirty), ("psf", psf))
    ]
    return "--dirty", paths[0], "--psf", paths[1]
