"""One band of an extended sky, with noise that differs from scan to scan."""

import numpy as np
from observations import observe, sky, spectrum
from oracles import cube_of, snr_db
from scipy import ndimage

BAND = [1.4e9]
LEVELS = np.array([0.01, 0.1, 0.01, 0.03])
EXTENDED = sky()
EXTENDED[36, 32] = 0


def score(run, truth=EXTENDED):
    images = spectrum(BAND) * truth, cube_of(run.prefix, "model")[0]
    return snr_db(*(ndimage.gaussian_filter(image, 1.5) for image in images))


def uneven_rows(times):
    """Return rows whose scans have the noise LEVELS, with true weights."""
    noisy, quiet = (observe(EXTENDED, frequency=BAND, noise=n, times=times) for n in (1, 1e-9))
    levels = LEVELS[noisy["SCAN_NUMBER"] - 1][:, None]
    data = quiet["DATA"] + levels[..., None] * (noisy["DATA"] - quiet["DATA"])
    return noisy.change(DATA=data, WEIGHT=noisy["WEIGHT"] / levels**2)
