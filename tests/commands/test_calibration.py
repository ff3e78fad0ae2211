import json

import numpy as np
import pytest
import zarr
from casacore import tables
from effects import CENTRE, linear_gains, measured, offset_centre, rows_of, write_dde
from gains import GRID as SIMULATED_GRID
from gains import simulated_set, write_gains
from observations import FREQUENCY, GRID, observe, sky, spectrum, tracks, write_set
from oracles import cube_of, snr_db
from thread_ranks import finish, launch, needs_mpi

from pfb_faceted.pipeline.stopping import Stopper
from pfb_faceted.solvers.selfcal.gain_prior import NEW_SCAN, NEW_SET, expected

TWO = FREQUENCY[[0, 4]]
TRUTH = sky() * spectrum(TWO)[:, None, None]
ARRAY = {"antennas": 20, "times": 16}


def corrupted(folder, size, slope):
    (table, gain), columns = linear_gains(size, slope, 20), tracks(**ARRAY)
    rows = rows_of(measured(TRUTH, columns, TWO, gain=gain), columns, 0.004, TWO)
    name = f"{size}-{slope}"
    return write_set(folder / f"{name}.ms", rows), write_dde(folder / f"{name}.dde", table, columns)


def score(run):
    return snr_db(TRUTH, cube_of(run.prefix, "model"))


def misfit(run):
    return np.mean([band["reduced_chi_square"] for band in run.summary["bands"]])


@pytest.mark.parametrize("slope", [0.05, 0.25])
def test_known_gains_are_fitted_to_the_noise(slope, command, tmp_path):
    path, store = corrupted(tmp_path, 0.2, slope)
    run = command("hypersara", "--ms", path, *GRID, "--dde-table", store)
    assert misfit(run) < 1.1
    assert score(run) > score(command("hypersara", "--ms", path, *GRID)) + 10


@pytest.mark.each_cpu_level
def test_quarticals_gains_by_direction(command, refusal, tmp_path):
    path = simulated_set(
        tmp_path, ntime=8, hours=0.6, ra=np.degrees(CENTRE[0]), dec=np.degrees(CENTRE[1])
    )
    draws = np.random.default_rng(0).standard_normal((5, 27, 2, 2, 2)).view(complex)[..., 0]
    parallel_hands, cube = 1 + 0.2 * draws, np.zeros((4, 64, 64))
    cube[:, 30, 20], cube[:, 36, 45] = 1, 2
    with tables.table(str(path), readonly=False, ack=False) as table:
        columns = {n: table.getcol(n) for n in ("UVW", "SCAN_NUMBER", "ANTENNA1", "ANTENNA2")}
        data = [
            measured(
                cube,
                columns,
                np.linspace(1e9, 1.3e9, 4),
                gain=lambda s, a, east, _, h=h: parallel_hands[s, a][:, (east < 0) * 1, h],
            )
            for h in range(2)
        ]
        table.putcol(
            "DATA",
            np.stack(data, -1)
            + 1e-3 * np.random.default_rng(1).standard_normal((*data[0].shape, 2)),
        )
    write_gains(tmp_path / "qc/dE", path, parallel_hands[..., None] * np.eye(2))
    given = "hypersara", "--ms", path, *SIMULATED_GRID, "--dde-table", tmp_path / "qc/dE"
    assert "2 directions" in refusal(*given)
    assert "--dde-table" in refusal(*given[:-2], "--gain-table", given[-1])
    places = [",".join(map(str, np.degrees(offset_centre(east, 0)))) for east in (50, -50)]
    run = command(*given, "--directions", places[0], "--directions", places[1])
    model = cube_of(run.prefix, "model")
    assert model[:, :, :32].sum(axis=(1, 2)) == pytest.approx(1, abs=0.01)
    assert model[:, :, 32:].sum(axis=(1, 2)) == pytest.approx(2, abs=0.02)
    assert np.abs(cube_of(run.prefix, "residual")).max() < 2e-3


def test_flagged_missing_and_damaged_gains(command, refusal, tmp_path):
    path, store = corrupted(tmp_path, 0.1, 0.1)
    given, group = ("dirty", "--ms", path, *GRID, "--dde-table", store), zarr.open_group(str(store))
    group["set0/gains"][0, 1, 3] = np.nan
    group["set0/stop"][3] = 0
    assert command(*given).summary["left_out"]["flagged_gain"] == 2 * 4 * (19 + 190)
    group.attrs["degree"] = 2
    assert "are not (band, interval" in refusal(*given)
    group.attrs["format_version"] = 2
    assert "later release" in refusal(*given)
    assert "does not exist" in refusal(*given[:-1], tmp_path / "none")
    assert "--solver pdfb" in refusal("calibrate", "--ms", path, "--solver", "pdfb")


def test_the_prior_averages_what_is_alike_and_keeps_what_is_not():
    generator, gaps = np.random.default_rng(0), np.array([NEW_SET] + [NEW_SCAN] * 39)
    drift = np.sin(np.arange(40)[:, None] / 6 + np.arange(20)) + np.zeros((4, 1, 1))
    noise = generator.standard_normal(drift.shape)
    for truth, most in (
        (0 * drift, 0.05),
        (drift, 0.3),
        (30 * generator.standard_normal(drift.shape), 1.05),
    ):
        assert np.std(expected(truth + noise, np.ones(truth.shape), gaps) - truth) < most


def test_calibration_finds_the_gains_and_hands_them_on(command, tmp_path):
    path, _ = corrupted(tmp_path, 0.05, 0)
    # Components would fit the exact data to far better than the gains' mean is known.
    exact = command("hypersara", "--ms", corrupted(tmp_path, 0, 0)[0], *GRID, "--cold-start")
    run = command("calibrate", "--ms", path, *GRID)
    assert score(run) > score(exact) - 3
    assert misfit(run) < 1.05
    store, table = zarr.open_group(f"{run.prefix}.dde"), linear_gains(0.05, 0, 20)[0]
    found, true = store["set0/gains"][0, ..., 0], table[store["set0/scan"][:], :, 0]
    products = [each[:, :, None] * each[:, None].conj() for each in (found, true)]
    assert np.nanstd(products[0] - products[1]) < 0.015
    again = "hypersara", "--ms", path, *GRID, "--dde-table", f"{run.prefix}.dde"
    assert score(command(*again)) > score(run) - 1.5
    bounded = command(*again, "--solver", "pdfb", "--iterations", 20, "--reweights", 0)
    assert bounded.summary["settings"]["bounds"] == "model"
    command("report", "--run", run.prefix)
    assert "Phase, degrees" in run.prefix.with_suffix(".html").read_text()


def test_exact_data_are_left_alone(command, tmp_path):
    given = "--ms", corrupted(tmp_path, 0, 0)[0], *GRID
    run = command("calibrate", *given)
    assert score(run) > score(command("hypersara", *given)) - 0.5
    assert run.summary["gains"]["amplitude_rms"] < 2e-3


def test_noise_gets_no_gains(command, tmp_path):
    run = command("calibrate", "--ms", write_set(tmp_path / "n.ms", observe(0 * sky())), *GRID)
    assert run.summary["gains"]["amplitude_rms"] == run.summary["gains"]["phase_rms_deg"] == 0


@pytest.mark.slow
def test_the_direction_dependent_stage_gains(command, tmp_path):
    given = "calibrate", "--ms", corrupted(tmp_path, 0.05, 0.15)[0], *GRID
    varying = command(*given, "--dde-degree", 1)
    assert score(varying) > score(command(*given)) + 3
    assert misfit(varying) < 1.2


@needs_mpi
@pytest.mark.slow
def test_ranks_and_stops_change_nothing(command, monkeypatch, tmp_path):
    path = corrupted(tmp_path, 0.05, 0.1)[0]
    short = "--max-cycles", 4, "--iterations", 8, "--interval", "1h", "--subcubes", 2
    given = "calibrate", "--ms", path, *GRID, "--dde-degree", 1, *short
    whole, target = command(*given), ("--output-filename", tmp_path / "run")
    finish(launch(3, *given, *target))
    assert snr_db(cube_of(whole.prefix, "model"), cube_of(tmp_path / "run", "model")) > 60
    first, looks = whole.summary["subcubes"][0]["iterations"], iter(range(1, 10**4))
    monkeypatch.setattr(Stopper, "is_due", lambda *_: next(looks) in (27, first - 5, first + 20))
    for code in (75, 75, 75, 0):
        command(*given, *target, "--resume", "--overwrite", code=code)
    for kind, least in (("model", 60), ("residual", 40)):
        assert snr_db(cube_of(whole.prefix, kind), cube_of(tmp_path / "run", kind)) > least
    gains = json.loads((tmp_path / "run-summary.json").read_text())["gains"]
    assert gains == pytest.approx(whole.summary["gains"], rel=1e-3)


def test_one_cycle_fits_gains_too(command, tmp_path):
    given = "--ms", corrupted(tmp_path, 0.2, 0)[0], *GRID, "--max-cycles", 1
    run = command("calibrate", *given, "--dde-degree", 0)
    assert run.summary["gains"]["phase_rms_deg"] > 5
    assert misfit(run) < 0.5 * misfit(command("hypersara", *given))
