"""Gains that the real QuartiCal solved for."""

import numpy as np
import pytest
from casacore import tables
from gains import GRID, corrupt, simulated_set, with_cross_hands
from oracles import cube_of
from tools import UNOPTIMISED, call, needs_toolchain

from pfb_faceted import DirtySettings
from pfb_faceted.core.column_storage import ColumnStorage
from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.planning.plan import make_plan

pytestmark = needs_toolchain


def values_of(path, **options):
    plan = make_plan(
        DirtySettings(ms=path, output_filename="x", nband=1, **options), SerialCommunicator()
    )
    return plan.data_source.read({0: SerialCommunicator()}, ColumnStorage, SerialCommunicator())[
        0
    ].vis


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
    call(tmp_path, *line.split(), **UNOPTIMISED)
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
    if kind == "diag_complex":
        assert np.abs(ours - theirs).max() < 1e-4 * theirs.max()
    # QuartiCal's weights leave out the covariance that full gains put between the two hands, so
    # there only the values can agree.
    applied, corrected = values_of(path, gain_table=tmp_path / "gains.qc"), values_of(path)
    assert np.abs(applied - corrected).max() < 1e-5 * np.abs(corrected).max()
