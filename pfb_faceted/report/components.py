"""The components that the report marks, from a run's table of sources."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from pfb_faceted.core.errors import InputError

_MOST_COMPONENTS = 2000
_MOST_SPECTRAL_POINTS = 64


def marked_components(path: Path) -> dict[str, Any]:
    """Return the brightest components in the image, and the frequencies of their spectra in MHz."""
    try:
        with fits.open(path, memmap=False) as units:
            table = units["SOURCES"].data
            frequency = units["FREQUENCIES"].data["FREQ"]
    except OSError as error:
        raise InputError(f"{path} is damaged; make the run again, or remove it.") from error
    table = table[~table["OUTSIDE"]][:_MOST_COMPONENTS]
    shown = np.unique(np.linspace(0, len(frequency) - 1, _MOST_SPECTRAL_POINTS).astype(int))

    def numbers(values: Any, digits: int = 4) -> list[float | None]:
        return [float(f"{e:.{digits}g}") if np.isfinite(e) else None for e in np.ravel(values)]

    components = [
        {
            "name": str(row["NAME"]),
            "at": numbers([row["X"] - 1, row["Y"] - 1], 7),
            "shape": numbers([row["MAJOR"], row["MINOR"], row["ANGLE"]]),
            "flux": numbers([row["FLUX"], row["FLUX_ERR"]], 7),
            "index": numbers([row["INDEX"], row["INDEX_ERR"]]),
            "spectrum": numbers(np.ravel(row["BAND_FLUX"])[shown]),
            "errors": numbers(np.ravel(row["BAND_FLUX_ERR"])[shown], 2),
        }
        for row in table
    ]
    return {"components": components, "frequencies": numbers(frequency[shown] / 1e6, 9)}
