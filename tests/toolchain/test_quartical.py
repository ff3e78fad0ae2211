"""Gains that the real QuartiCal solved for."""

import numpy as np
import pytest
from casacore import tables
from gains import GRID, corrupt, simulated_set, with_cross_hands
from oracles import cube_of
from tools import call, needs_toolchain, unoptimised

pytestmark = needs_toolchain


@pytest.mark.parametrize("kind", ["diag_complex", "complex"])
def test_a_gain_table_gives_the_image_of_the_corrected_data(kind, command, tmp_path):
    path = simulated_set(tmp_path, hours=0.6, nchan=5)
    if kind == "complex":
        with_cross_hands(path)
    corrupt(path, 0.1)
    with tables.table(str(path), readonly=False, ack=False) as table:
        tables.taql(
            "UPDATE $1 SET FLAG=T WHERE SCAN_NUMBER==2 AND 3 IN [ANTENNA1,ANTENNA2]", tables=[table]
        )
    command("predict", "--ms", path, "--model", tmp_path / "sim-truth.fits")
    line = (
        "goquartical input_ms.path=sim.ms input_model.recipe=MODEL_DATA solver.terms=[G]"
        f" G.type={kind} solver.iter_recipe=[25] G.time_interval=3 G.freq_interval=2"
        " output.net_gains=[G] output.products=[corrected_data,corrected_weight]"
        " output.columns=[CORRECTED_DATA,NEW_WEIGHT]"
        " dask.threads=1 dask.scheduler=single-threaded"
    )
    call(tmp_path, *line.split(), **unoptimised(tmp_path))
    options = "--ms", path, *GRID, "--weighting", "natural"
    raw = cube_of(command("dirty", *options, "--data-column", "DATA").prefix, "dirty")
    ours = [
        cube_of(command("dirty", *options, "--gain-table", tmp_path / table).prefix, "dirty")
        for table in ("gains.qc", "gains.qc::G")
    ]
    with tables.table(str(path), readonly=False, ack=False) as table:
        table.renamecol("NEW_WEIGHT", "WEIGHT_SPECTRUM")
    theirs = cube_of(command("dirty", *options).prefix, "dirty")
    assert np.abs(raw - theirs).max() > 1e-2 * theirs.max()
    # QuartiCal's weights leave out the covariance that full gains put between the two hands.
    assert np.abs(ours - theirs).max() < (1e-4 if kind == "diag_complex" else 5e-3) * theirs.max()
