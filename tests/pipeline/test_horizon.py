"""An image that reaches beyond the horizon."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from effects import rows_of
from observations import tracks, write_set
from oracles import LIGHT_SPEED, cube_of, directions

SIZE, CELL = 64, np.radians(2)
FREQUENCY = np.array([5e7, 5.1e7])


def test_the_model_stays_above_the_horizon(command, tmp_path):
    place = 44.3, 52.2
    columns = tracks(24, 2, 22.0)
    delays = columns["UVW"] @ directions(*np.array(place), (SIZE, SIZE), CELL)
    signal = 10 * np.exp(2j * np.pi * np.outer(delays, FREQUENCY) / LIGHT_SPEED)
    rows = replace(rows_of(signal, columns, 0.02, FREQUENCY, 0), width=1e6)
    path = write_set(tmp_path / "a.ms", rows)
    run = command("hypersara", "--ms", path, "--nx", SIZE, "--cell-size", 7200, "--nband", 2)
    model = cube_of(run.prefix, "model")
    assert not model[:, CELL * np.hypot(*np.indices((SIZE, SIZE)) - SIZE // 2) > 1].any()
    np.testing.assert_allclose(model.sum(axis=(1, 2)), 10, rtol=0.03)
    assert fits.getdata(f"{run.prefix}-sources.fits")["FLUX"] == pytest.approx([10], rel=1e-3)
    assert not run.err
