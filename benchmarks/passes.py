"""The CPU time of one pass over a case's visibilities, which is the floor under any imager's."""

import json
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from africanus.gridding import wgridder
from casacore import tables

from pfb_faceted.core.geometry import ARCSEC, LIGHT_SPEED, ImageGrid
from pfb_faceted.operators.measurement.gridder import Gridder

# That of a major cycle with components.
ACCURACY = 1e-4


def grid_of(folder: Path, size: int | None) -> ImageGrid:
    options = json.loads(next(folder.glob("made-*.json")).read_text())["options"]
    size = size or int(options[options.index("--nx") + 1])
    return ImageGrid(size, size, float(options[options.index("--cell-size") + 1]) * ARCSEC)


def bands_of(folder: Path) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the (row, 3) uvw in metres and the channels' frequencies of each band."""
    with tables.table(str(folder / "obs.ms"), ack=False) as table:
        uvw = table.getcol("UVW")
    with tables.table(str(folder / "obs.ms/SPECTRAL_WINDOW"), ack=False) as table:
        frequency = table.getcell("CHAN_FREQ", 0)
    for channels in np.split(frequency, json.loads((folder / "case.json").read_text())["bands"]):
        yield uvw, channels


def of_w_gridder(folder: Path, size: int | None = None) -> float:
    """Return the seconds in which codex-africanus images every band of a case of survey.py."""
    grid = grid_of(folder, size)
    seconds = 0.0
    for uvw, channels in bands_of(folder):
        values = np.ones((len(uvw), len(channels)), np.complex64)
        one_bin = np.array([0]), np.array([len(channels)])
        began = time.process_time()
        wgridder.dirty(
            uvw, channels, values, *one_bin, *grid.shape, grid.cell, epsilon=ACCURACY, nthreads=1
        )
        seconds += time.process_time() - began
    return seconds


def of_our_operator(folder: Path, size: int | None = None) -> float:
    """Likewise for the package's operator, once its kernels are loaded and fitted."""
    grid = grid_of(folder, size)
    seconds = 0.0
    for uvw, channels in bands_of(folder):
        wavelengths = (uvw[:, None] * channels[:, None] / LIGHT_SPEED).reshape(-1, 3)
        values = np.ones(len(wavelengths), np.complex64)
        gridder = Gridder(grid, wavelengths)
        gridder.image(values.__getitem__, ACCURACY)
        began = time.process_time()
        gridder.image(values.__getitem__, ACCURACY)
        seconds += time.process_time() - began
    return seconds
