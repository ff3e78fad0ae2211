"""`calibrate --pol`, on sources whose polarisation and gains are known."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from casacore import tables
from observations import CELL, SIZE, write_set
from oracles import cube_of
from polarised_data import polarised_rows, source
from thread_ranks import finish, launch, needs_mpi

from pfb_faceted.pipeline.stopping import Stopper

SOURCES = [
    source(2.0, (14, 12), fraction=0.3, angle=20, circular=0.1),
    source(1.5, (34, 36), fraction=0.4, angle=-35, circular=-0.1),
]
GIVEN = ("calibrate", "--nx", SIZE, "--cell-size", CELL, "--nband", 2, "--nthreads", 1)


def corrupted(path, *, by_direction):
    """Write a set in which each antenna has a gain, and maybe another towards each source."""
    generator = np.random.default_rng(1)
    rows = polarised_rows([], noise=0.05)
    data = rows["DATA"]
    times = np.unique(rows["TIME"], return_inverse=True)[1]
    errors = 0.1 * generator.standard_normal((2, 8, 14, 2)).view(complex)[..., 0]
    common, tilt = errors - errors.mean(axis=1, keepdims=True)
    for sign, each in zip((1, -1), SOURCES, strict=True):
        gains = 1 + common + by_direction * sign * tilt
        factors = gains[times, rows["ANTENNA1"]] * gains[times, rows["ANTENNA2"]].conj()
        data = data + factors[:, None, None] * polarised_rows([each], noise=1e-9)["DATA"]
    return write_set(path, replace(rows, columns=rows.columns | {"DATA": data}))


def check(prefix, pol):
    summary = json.loads(Path(f"{prefix}-summary.json").read_text())
    for stokes in pol:
        for band in summary["stokes"][stokes]["bands"]:
            assert band["reduced_chi_square"] < 1.15
        model = cube_of(prefix, f"{stokes}-model")
        for spectra, (y, x), _ in SOURCES:
            fluxes = model[:, y - 5 : y + 6, x - 5 : x + 6].sum(axis=(1, 2))
            np.testing.assert_allclose(fluxes, spectra[stokes].reshape(2, -1).mean(1), rtol=0.03)


def test_the_gains_of_i_correct_q_u_and_v(command, tmp_path):
    path = corrupted(tmp_path / "a.ms", by_direction=False)
    shared = "--ms", path, "--pol", "IQUV", "--beam", "gaussian:25"
    run = command(*GIVEN, *shared, "--model-column", "SKY")
    check(run.prefix, "IQUV")
    assert (tmp_path / f"{run.prefix}.dde/model.fits").is_file()
    command("predict", *shared, "--model", run.prefix, "--dde-table", f"{run.prefix}.dde")
    with tables.table(str(path), ack=False) as table:
        data, sky, model = map(table.getcol, ("DATA", "SKY", "MODEL_DATA"))
    assert (data - model).real.std(axis=(0, 1)).max() < 1.05 * 0.05
    truth = polarised_rows(SOURCES, noise=1e-9)["DATA"]
    assert np.linalg.norm(sky - truth) < 0.1 * np.linalg.norm(truth)


@pytest.mark.slow
def test_q_and_u_get_the_screens_after_a_stop(command, tmp_path, monkeypatch):
    path = corrupted(tmp_path / "a.ms", by_direction=True)
    given = *GIVEN, "--ms", path, "--pol", "QU", "--dde-degree", 1, "--resume"
    given += "--output-filename", tmp_path / "run"
    with monkeypatch.context() as patch:
        patch.setattr(Stopper, "is_due", lambda *_: any(tmp_path.glob("run.checkpoint/*.json")))
        command(*given, code=75)
    check(command(*given).prefix, "QU")


@needs_mpi
@pytest.mark.slow
def test_ranks_that_share_a_band_apply_the_gains(tmp_path):
    path = corrupted(tmp_path / "a.ms", by_direction=False)
    finish(launch(3, *GIVEN, "--ms", path, "--pol", "IQU", "--output-filename", tmp_path / "run"))
    check(tmp_path / "run", "IQU")
