"""Bars of significance for other statistics than a Gaussian one."""

import numpy as np
from scipy import special

from pfb_faceted.core.geometry import Float64Array


def chi2_bar(freedom: np.ndarray | int, deviations: float) -> Float64Array:
    """Return the χ² that noise exceeds as seldom as it does so many standard deviations."""
    return np.asarray(special.chdtri(np.maximum(freedom, 1), special.erfc(deviations / 2**0.5)))


def student_bar(freedom: float, deviations: float, trials: float = 1) -> float:
    """Return the like bar for the highest of many values, over an rms that is itself estimated."""
    return float(-special.stdtrit(max(freedom, 1), special.ndtr(-deviations) / trials))
