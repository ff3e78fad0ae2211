"""`muffin` where nearly every band holds a line somewhere, as in a group of galaxies."""

from itertools import count

import numpy as np
import pytest
from cubes import convolved, frequency_cards, psfs, save, sky_cards
from line_data import channels, flux_near, line_rows, line_set, profile
from oracles import cube_of, snr_db
from thread_ranks import finish, launch, needs_mpi

from pfb_faceted.pipeline.stopping import Stopper
from pfb_faceted.planning import line_runs
from pfb_faceted.solvers.lines.baseline import Baselines
from pfb_faceted.solvers.lines.usable_bins import absorbed_bins

COUNT = 32
FREQUENCY = channels(COUNT)
PLACES = (11.3, 11.6), (35.2, 35.4), (11.7, 36.3), (36.5, 10.2)
LINES = [0.1 * profile(COUNT, middle, 1.5) for middle in (4, 12, 20, 28)]
SOURCE = 23.4, 23.7
CONTINUUM = 0.3 * (FREQUENCY / FREQUENCY[0]) ** -20
# The first galaxy has a nucleus, whose continuum has as much flux as its line.
NUCLEUS = 0.012
GALAXIES = [(line, place, 1.5) for line, place in zip(LINES, PLACES, strict=True)]
SKY = *GALAXIES, (CONTINUUM, SOURCE, 0), (NUCLEUS, PLACES[0], 0)
WEIGHTS = "--spatial-weight", 5e-5, "--spectral-weight", 5e-4


def check_lines(run, beam=1):
    assert "by turns" in run.out
    assert "--no-continuum" not in run.err
    line = np.nan_to_num(cube_of(run.prefix, "line-model") * beam)
    for spectrum, place in zip(LINES, PLACES, strict=True):
        assert flux_near(line, place, 7).sum() == pytest.approx(spectrum.sum(), rel=0.07)
    continuum = np.nan_to_num(cube_of(run.prefix, "model") * beam) - line
    assert flux_near(continuum, PLACES[0], 7).mean() == pytest.approx(NUCLEUS, rel=0.1)
    return line


@pytest.mark.slow
def test_galaxies_that_fill_the_bands_keep_their_flux(command, tmp_path):
    absorption = -0.1 * profile(COUNT, 16, 0.8)
    rows = line_rows(FREQUENCY, [*SKY, (absorption, SOURCE, 0)])
    run = command("muffin", *line_set(tmp_path / "a.ms", rows), *WEIGHTS)
    line = check_lines(run)
    assert flux_near(line, SOURCE, 4).sum() == pytest.approx(absorption.sum(), rel=0.07)


@pytest.mark.slow
def test_absorption_that_cannot_be_left_out_is_warned_of(command, tmp_path):
    rows = line_rows(FREQUENCY, [*SKY, (-0.1 * profile(COUNT, 0, 1.5), SOURCE, 0)])
    assert "--no-continuum" in command("muffin", *line_set(tmp_path / "a.ms", rows), *WEIGHTS).err


@pytest.mark.slow
def test_bins_of_several_bands_through_a_beam(command, tmp_path, monkeypatch):
    monkeypatch.setattr(line_runs, "_LONGEST", 16)
    rows = line_rows(FREQUENCY, SKY)
    rows["FLAG"][:, 16:18] = True
    run = command("muffin", *line_set(tmp_path / "a.ms", rows), *WEIGHTS, "--beam", "gaussian")
    check_lines(run, cube_of(run.prefix, "beam"))


@pytest.mark.slow
def test_dirty_images(command, tmp_path):
    y, x = np.indices((48, 48))
    sky = 0
    for spectrum, place, _ in SKY:
        blob = np.exp(-((y - place[0]) ** 2 + (x - place[1]) ** 2) / 4.5)
        sky = sky + np.multiply.outer(spectrum * np.ones(COUNT), blob / blob.sum())
    psf = psfs(96, 1).repeat(COUNT, axis=0)
    dirty = convolved(sky, psf)
    dirty += 1e-3 * np.random.default_rng(0).standard_normal(dirty.shape)
    cards = frequency_cards(3, FREQUENCY[0], 5e4)
    for name, cube in (("dirty", dirty), ("psf", psf)):
        save(tmp_path / f"{name}.fits", cube, sky_cards(cube.shape), cards)
    given = "--dirty", tmp_path / "dirty.fits", "--psf", tmp_path / "psf.fits"
    check_lines(command("muffin", *given, "--iterations", 150))


@needs_mpi
@pytest.mark.slow
def test_stops_and_ranks_give_the_same_line(command, monkeypatch, tmp_path):
    data = line_set(tmp_path / "a.ms", line_rows(FREQUENCY, SKY))
    given = "muffin", *data, *WEIGHTS, "--nthreads", 1, "--iterations", 20
    looks = count(1)
    stops = set()
    monkeypatch.setattr(Stopper, "is_due", lambda *_: next(looks) in stops)
    whole = command(*given)
    total = next(looks)
    stops |= {total + int(share * total) for share in (0.2, 0.45, 0.7)}
    for code in (75, 75, 75, 0):
        resumed = command(*given, "--output-filename", tmp_path / "run", "--resume", code=code)
    line = cube_of(whole.prefix, "line-image")
    np.testing.assert_array_equal(line, cube_of(resumed.prefix, "line-image"))
    finish(launch(2, *given, "--output-filename", tmp_path / "ranks"))
    assert snr_db(line, cube_of(tmp_path / "ranks", "line-image")) > 60


@pytest.mark.parametrize("seed", range(5))
def test_turns_take_a_line_back_from_an_exact_continuum(seed):
    generator = np.random.default_rng(seed)
    line = np.zeros((COUNT, 12, 12), np.float32)
    first = generator.integers(0, 24)
    line[first : first + 8, 5:7, 5:7] = generator.uniform(0.5, 1, (8, 1, 1))
    offsets = (np.arange(COUNT) - 15.5)[:, None, None] / 16
    baselines = Baselines(np.full(COUNT, 1e-3), 1.0, 2)
    found = np.zeros_like(line)
    for _ in range(16):
        low, high = (line - found).reshape(2, -1, 12, 12).mean(axis=1)
        taken = (low + high) / 2 + (high - low) * offsets
        model = np.maximum(line - taken, 0).astype(np.float32)
        baselines.correct(model, found)
        found = model
    assert snr_db(line, found) > 35


def test_absorption_is_told_from_a_continuum_that_is_too_high():
    cube = np.random.default_rng(0).standard_normal((COUNT, 8, 8)).astype(np.float32)
    cube[:, 2, 2] += 300 * profile(COUNT, 25, 1.5) - np.linspace(10, 60, COUNT)
    noise = np.ones(COUNT)
    assert not absorbed_bins(cube, noise).any()
    cube[9:12, 5, 5] -= 20
    assert {9, 10, 11} <= set(np.flatnonzero(absorbed_bins(cube, noise))) <= set(range(7, 14))
