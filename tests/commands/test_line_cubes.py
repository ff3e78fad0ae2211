"""`muffin` on spectral lines: the continuum, absorption, runs of bands and learned weights."""

import re
import shutil
import subprocess
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables
from cubes import convolved, frequency_cards, psfs, save, sky_cards
from line_data import CLOUD, SOURCE, channels, flux_near, line_rows, line_set, profile
from oracles import cube_of, snr_db
from thread_ranks import finish, launch, needs_mpi

from pfb_faceted.core.geometry import Bands
from pfb_faceted.pipeline.stopping import Stopper
from pfb_faceted.planning import line_runs

COUNT = 24
FREQUENCY = channels(COUNT)
CONTINUUM = 2.0 * (FREQUENCY / FREQUENCY[0]) ** -20
EMISSION = 0.15 * profile(COUNT, 9, 1.5)
ABSORPTION = -0.4 * profile(COUNT, 13.5, 1.2)
SKY = (CONTINUUM + ABSORPTION, SOURCE, 0), (EMISSION, CLOUD, 2.5)
WEIGHTS = "--spatial-weight", 5e-5, "--spectral-weight", 5e-4


@pytest.fixture
def galaxy(tmp_path):
    return line_set(tmp_path / "a.ms", line_rows(FREQUENCY, SKY))


@pytest.fixture
def short_runs(monkeypatch):
    monkeypatch.setattr(line_runs, "_LONGEST", 8)


def check_fluxes(prefix):
    line, total = cube_of(prefix, "line-model"), cube_of(prefix, "model")
    assert flux_near(line, CLOUD).sum() == pytest.approx(EMISSION.sum(), rel=0.05)
    assert flux_near(line, SOURCE).sum() == pytest.approx(ABSORPTION.sum(), rel=0.05)
    np.testing.assert_allclose(flux_near(total - line, SOURCE, 12), CONTINUUM, rtol=3e-3)


@pytest.mark.each_cpu_level
def test_the_line_is_told_from_a_bright_continuum(galaxy, command):
    run = command("muffin", *galaxy, "--model-column", "MODEL_DATA")
    check_fluxes(run.prefix)
    assert not run.err
    assert run.summary["converged"]
    (source,) = fits.getdata(f"{run.prefix}-sources.fits")
    assert (source["Y"] - 1, source["X"] - 1) == pytest.approx(SOURCE, abs=0.01)
    assert "positivity is lifted" in run.out
    for box in run.summary["signed"]:
        assert box["rows"][0] <= SOURCE[0] <= box["rows"][1]
    line, residual = cube_of(run.prefix, "line-image"), cube_of(run.prefix, "residual")
    assert np.abs(line[[0, 1, -2, -1]]).max() < 5 * residual.std()
    assert ABSORPTION[13] < line[13].min() < 0.8 * ABSORPTION[13]
    with tables.table(str(galaxy[1]), ack=False) as table:
        left = table.getcol("DATA") - table.getcol("MODEL_DATA")
    assert left.real.std() == pytest.approx(0.03, rel=0.02)
    for path in run.prefix.parent.glob("run-cube-line*") if shutil.which("fitsverify") else ():
        subprocess.run(["fitsverify", "-q", "-e", path], check=True)


@pytest.mark.each_cpu_level
@pytest.mark.slow
def test_resolved_absorption_keeps_its_flux_and_the_emission_its_own(command, tmp_path):
    sky = (ABSORPTION, SOURCE, 2.0), (EMISSION, CLOUD, 2.5)
    given = line_set(tmp_path / "a.ms", line_rows(FREQUENCY, sky))
    run = command("muffin", *given)
    line = cube_of(run.prefix, "line-model")
    np.testing.assert_allclose(flux_near(line, SOURCE)[12:16], ABSORPTION[12:16], rtol=0.05)
    assert flux_near(line, CLOUD).sum() == pytest.approx(EMISSION.sum(), rel=0.05)
    assert not run.summary["muffin"]["line_free"]
    np.testing.assert_array_equal(line, cube_of(run.prefix, "model"))
    kept = command("muffin", *given, *WEIGHTS, "--positivity", "on")
    assert cube_of(kept.prefix, "model").min() == 0
    assert "did not converge" in kept.err


@pytest.mark.parametrize("peak", [0.5, 3.0])
@pytest.mark.each_cpu_level
@pytest.mark.slow
def test_a_maser_between_the_pixels_is_fitted_to_the_noise(peak, command, tmp_path):
    spectrum = peak * profile(COUNT, 12, 1.5)
    given = line_set(tmp_path / "a.ms", line_rows(FREQUENCY, [(spectrum, SOURCE, 0)]))
    run = command("muffin", *given)
    line = flux_near(cube_of(run.prefix, "line-model"), SOURCE)
    np.testing.assert_allclose(line[10:15], spectrum[10:15], rtol=0.02)
    assert max(band["reduced_chi_square"] for band in run.summary["bands"]) < 1.5
    assert not run.err


def test_info_sums_up_the_bands_of_a_long_cube(command, tmp_path):
    out = command("info", *line_set(tmp_path / "a.ms", line_rows(channels(40), []))).out
    assert re.findall(r"bands? ([\d~]+):", out) == [*"0123", "4~35", "36", "37", "38", "39"]
    assert "960 to 960 visibilities each" in out


@pytest.mark.slow
def test_noise_costs_no_iteration_and_names_no_data(command, tmp_path):
    run = command("muffin", *line_set(tmp_path / "a.ms", line_rows(channels(80), [])))
    assert [each["iterations"] for each in run.summary["subcubes"]] == [0, 0]
    assert not cube_of(run.prefix, "model").any()
    assert not run.err
    assert not run.summary["suspects"]


@pytest.mark.each_cpu_level
@pytest.mark.slow
def test_short_runs_give_the_line_of_one_long_run(galaxy, command, monkeypatch):
    whole = command("muffin", *galaxy, *WEIGHTS)
    monkeypatch.setattr(line_runs, "_LONGEST", 8)
    parts = command("muffin", *galaxy, *WEIGHTS)
    assert [each["bands"][0] for each in parts.summary["subcubes"]] == [0, 8, 16]
    check_fluxes(parts.prefix)
    assert snr_db(cube_of(whole.prefix, "line-image"), cube_of(parts.prefix, "line-image")) > 25


@pytest.mark.usefixtures("short_runs")
@pytest.mark.slow
def test_stopping_at_any_stage_changes_no_bit(galaxy, command, monkeypatch, tmp_path):
    given = "muffin", *galaxy, "--nthreads", 1, "--iterations", 40
    looks = count(1)
    stops = set()
    monkeypatch.setattr(Stopper, "is_due", lambda *_: next(looks) in stops)
    whole = command(*given)
    total = next(looks)
    stops |= {total + int(share * total) for share in (0.05, 0.3, 0.45, 0.7, 0.9)}
    target = "--output-filename", tmp_path / "run", "--resume"
    for code in (75, 75, 75, 75, 75, 0):
        resumed = command(*given, *target, code=code)
    for kind in ("model", "line-image"):
        np.testing.assert_array_equal(cube_of(whole.prefix, kind), cube_of(resumed.prefix, kind))


@needs_mpi
@pytest.mark.slow
def test_ranks_share_the_continuum_and_the_runs(command, tmp_path):
    sky = (2.0, SOURCE, 0), (0.15 * profile(70, 35, 4), CLOUD, 2.5)
    given = "muffin", *line_set(tmp_path / "a.ms", line_rows(channels(70), sky)), *WEIGHTS
    finish(launch(3, *given, "--output-filename", tmp_path / "run"))
    alone = command(*given)
    for kind, least in (("model", 50), ("line-image", 30), ("dirty", 60)):
        assert snr_db(cube_of(alone.prefix, kind), cube_of(tmp_path / "run", kind)) > least


@pytest.mark.each_cpu_level
@pytest.mark.slow
def test_a_noisy_scan_and_noisy_edge_channels_are_weighed_down(command, tmp_path):
    rows = line_rows(FREQUENCY, SKY)
    extra = line_rows(FREQUENCY, [], noise=0.3, seed=1)["DATA"]
    is_bad = (rows["SCAN_NUMBER"] == 2)[:, None] | np.isin(np.arange(COUNT), [0, COUNT - 1])
    given = line_set(tmp_path / "a.ms", rows.change(DATA=rows["DATA"] + extra * is_bad[..., None]))
    given = "muffin", *given, *WEIGHTS, "--weighting", "natural"
    run = command(*given)
    trusting = command(*given, "--trust-weights")
    for band in (3, 9, 13):
        ours, theirs = (each.summary["bands"][band] for each in (run, trusting))
        assert ours["residual_rms"] < 0.4 * theirs["residual_rms"]
        assert [each["weight_factor"] < 0.1 for each in ours["blocks"]] == [0, 1, 0, 0]
    assert "scan 2" in run.err
    assert run.summary["muffin"]["line_free"].startswith("1~")
    line = cube_of(run.prefix, "line-model")
    assert flux_near(line, CLOUD).sum() == pytest.approx(EMISSION.sum(), rel=0.07)


def test_a_line_in_most_bands_is_not_taken_for_the_continuum(command, tmp_path):
    wide = 0.1 * ((np.arange(COUNT) >= 5) & (np.arange(COUNT) < 19))
    given = line_set(tmp_path / "a.ms", line_rows(FREQUENCY, [(0.5, SOURCE, 0), (wide, CLOUD, 2)]))
    run = command("muffin", *given, *WEIGHTS)
    assert run.summary["muffin"]["line_free"] == "0~3,20~23"
    line = flux_near(cube_of(run.prefix, "line-model"), CLOUD)
    assert line.sum() == pytest.approx(wide.sum(), rel=0.05)
    plain = command("muffin", *given, *WEIGHTS, "--no-continuum")
    line = flux_near(cube_of(plain.prefix, "line-model"), SOURCE)
    np.testing.assert_allclose(line, 0.5, rtol=0.05)


def test_the_flank_of_a_wide_line_is_not_taken_for_the_continuum(command, tmp_path):
    wide = 0.2 * profile(32, 16, 8)
    given = line_set(tmp_path / "a.ms", line_rows(channels(32), [(wide, CLOUD, 2.5)]))
    run = command("muffin", *given, *WEIGHTS)
    assert "Too few bands are free of lines" in run.err
    line = flux_near(cube_of(run.prefix, "line-model"), CLOUD)
    assert line.sum() == pytest.approx(wide.sum(), rel=0.05)


@pytest.mark.parametrize(
    ("free", "peak", "under"), [(3, 0.1, 0.0), (2, 0.1, 0.05), (3, -0.05, 0.2)]
)
def test_a_few_free_bands_at_each_end_are_the_baseline(free, peak, under, command, tmp_path):
    wide = np.pad(np.full(COUNT - 2 * free, peak), free)
    given = line_set(tmp_path / "a.ms", line_rows(FREQUENCY, [(under + wide, CLOUD, 1.5)]))
    run = command("muffin", *given, *WEIGHTS)
    assert not run.err
    line = flux_near(cube_of(run.prefix, "line-model"), CLOUD)
    assert line.sum() == pytest.approx(wide.sum(), rel=0.05)


@pytest.mark.slow
def test_a_faint_line_is_no_continuum_and_leaves_a_bright_one_its_flux(command, tmp_path):
    faint, bright = 0.012 * profile(32, 15, 3), 0.3 * profile(32, 26, 1)
    sky = (faint, CLOUD, 3), (bright, SOURCE, 0.7)
    run = command("muffin", *line_set(tmp_path / "a.ms", line_rows(channels(32), sky)))
    assert not run.summary["muffin"]["line_free"]
    line = cube_of(run.prefix, "line-model")
    assert flux_near(line, SOURCE, 6).sum() == pytest.approx(bright.sum(), rel=0.05)
    assert flux_near(line, CLOUD).sum() > faint.sum() / 2


@pytest.mark.parametrize("more", [(), ("--whole-cube",)])
@pytest.mark.slow
def test_an_empty_model_does_not_raise_the_weights_without_end(more, command, tmp_path):
    faint = 0.01 * profile(16, 8, 3)
    given = line_set(tmp_path / "a.ms", line_rows(channels(16), [(faint, CLOUD, 2.5)]))
    run = command("muffin", *given, "--no-continuum", *more)
    weights = np.array(run.summary["muffin"]["tuning"])[:, 1:3]
    assert np.all(weights < 30 * weights[0])
    assert flux_near(cube_of(run.prefix, "model"), CLOUD).sum() > faint.sum() / 4


@pytest.mark.slow
def test_absorption_within_emission_is_fitted_where_their_sum_is_positive(command, tmp_path):
    emission, absorption = 0.6 * profile(16, 8, 3), -0.1 * profile(16, 8, 1.5)
    sky = (emission, (24.2, 23.6), 4), (absorption, (25.3, 22.4), 0)
    given = line_set(tmp_path / "a.ms", line_rows(channels(16), sky))
    run = command("muffin", *given, *WEIGHTS, "--no-continuum")
    assert max(e["residual_peak"] / e["residual_rms"] for e in run.summary["bands"]) < 6
    assert not run.err


@pytest.mark.slow
def test_a_beam_a_mask_and_a_flagged_band(command, tmp_path):
    rows = line_rows(FREQUENCY, SKY)
    rows["FLAG"][:, 2] = True
    given = *line_set(tmp_path / "a.ms", rows), *WEIGHTS
    plain = command("muffin", *given)
    mask = np.ones((48, 48))
    mask[:, 40:] = 0
    header = fits.getheader(f"{plain.prefix}-MFS-model.fits")
    fits.writeto(tmp_path / "mask.fits", mask[None, None], header)
    run = command("muffin", *given, "--beam", "gaussian", "--mask", tmp_path / "mask.fits")
    beam = cube_of(run.prefix, "beam")
    assert np.nanmin(beam[:, 30, 15]) < 0.9
    for kind, place in (("model", SOURCE), ("line-model", CLOUD)):
        model = cube_of(run.prefix, kind)
        assert not model[2].any() and not model[..., 40:].any()
        seen, expected = np.nan_to_num(model * beam), cube_of(plain.prefix, kind)
        assert flux_near(seen, place).sum() == pytest.approx(flux_near(expected, place).sum(), 0.03)
    corrected = cube_of(run.prefix, "line-image-pb")
    np.testing.assert_allclose(corrected * beam, cube_of(run.prefix, "line-image"), atol=1e-6)
    assert np.isnan(corrected[2]).all()


@pytest.mark.slow
def test_a_reduced_store_and_wide_bands(galaxy, command, tmp_path):
    given = line_set(tmp_path / "b.ms", line_rows(FREQUENCY, [(0.5 + ABSORPTION, SOURCE, 1.5)]))
    store = f"{command('reduce', *given).prefix}.reduced"
    run = command("muffin", "--ms", store, *WEIGHTS)
    assert "Reduced data get no continuum" in run.out
    fluxes = flux_near(cube_of(run.prefix, "model"), SOURCE, 10)
    np.testing.assert_allclose(fluxes, 0.5 + ABSORPTION, rtol=0.05)
    run = command("muffin", *galaxy[:-1], 2, *WEIGHTS)
    line = cube_of(run.prefix, "line-model")
    assert flux_near(line, SOURCE).sum() == pytest.approx(ABSORPTION.sum() / 2, rel=0.05)


@pytest.mark.slow
def test_another_command_removes_the_lines_cubes(galaxy, command, tmp_path):
    target = "--output-filename", tmp_path / "run", "--overwrite"
    command("muffin", *galaxy, *WEIGHTS, *target)
    assert Path(f"{target[1]}-cube-line-image.fits").exists()
    command("muffin", *galaxy, *WEIGHTS, *target, "--whole-cube", "--iterations", 10)
    assert not [*tmp_path.glob("run-*line*"), *tmp_path.glob("run-sources*")]


@pytest.mark.each_cpu_level
@pytest.mark.slow
def test_dirty_images_are_split_into_continuum_and_line(command, tmp_path):
    y, x = np.indices((48, 48))

    def blob(place):
        image = np.exp(-((y - place[0]) ** 2 + (x - place[1]) ** 2) / 8)
        return image / image.sum()

    line = EMISSION[:, None, None] * blob(CLOUD) + ABSORPTION[:, None, None] * blob(SOURCE)
    psf = psfs(96, 1).repeat(COUNT, axis=0)
    dirty = convolved(line + CONTINUUM[:, None, None] * blob(SOURCE), psf)
    dirty += 2e-3 * np.random.default_rng(0).standard_normal(dirty.shape)
    cards = frequency_cards(3, FREQUENCY[0], 5e4)
    for name, cube in (("dirty", dirty), ("psf", psf)):
        save(tmp_path / f"{name}.fits", cube, sky_cards(cube.shape), cards)
    given = "--dirty", tmp_path / "dirty.fits", "--psf", tmp_path / "psf.fits"
    run = command("muffin", *given, "--iterations", 150, "--nthreads", 1)
    check_fluxes(run.prefix)
    assert np.mean(run.summary["subcubes"][0]["noise"]) == pytest.approx(2e-3, rel=0.1)
    assert cube_of(run.prefix, "residual").std() == pytest.approx(2e-3, rel=0.1)


@pytest.mark.parametrize("seed", range(20))
def test_runs_and_segments_cover_each_band_once(seed):
    generator = np.random.default_rng(seed)
    nband = int(generator.integers(1, 700))
    runs = line_runs.runs_of(nband, int(2 ** generator.uniform(10, 26)))
    assert [band for run in runs for band in run.kept] == list(range(nband))
    assert all({*run.kept} <= {*run.solved} and len(run.solved) <= 80 for run in runs)
    centre = 1e9 + np.cumsum(np.where(generator.random(nband) < 0.005, 3e8, 5e5))
    segments = line_runs.segments_of(Bands(centre, 0 * centre + 5e5, centre))
    assert [band for each in segments for band in each] in ([], list(range(nband)))
    assert all(len(each) >= 6 and centre[each[-1]] < 1.06 * centre[each[0]] for each in segments)
