"""`moments` across channels without data, against known lines."""

import json

import numpy as np
import pytest
from astropy.io import fits
from cubes import frequency_cards, save, sky_cards
from line_data import REST, channels
from oracles import LIGHT_SPEED

FREQUENCY = channels(60, 2e4)
VELOCITY = 1e-3 * LIGHT_SPEED * (1 - FREQUENCY / REST)
STEP = VELOCITY[0] - VELOCITY[1]
CHANNEL = np.arange(60)
Y, X = np.indices((24, 24))
PEAK = np.exp(-((Y - 12) ** 2 + (X - 11) ** 2) / 18)
CARDS = {"BMAJ": 8 / 3600, "BMIN": 8 / 3600, "BPA": 0.0, "BUNIT": "Jy/beam", "RESTFRQ": REST}
BEAM_AREA = np.pi / np.log(16) * 4**2
GAUSSIAN = np.exp(-0.5 * ((CHANNEL - 30) / 4) ** 2)
FLAT_TOP = 1.0 * (np.abs(CHANNEL - 30) < 17)


def cube_of(spectrum, peak=PEAK, noise=0.005):
    cube = spectrum[:, None, None] * peak
    return cube + noise * np.random.default_rng(1).standard_normal(cube.shape)


def saved(path, cube, first=0):
    return save(path, cube, sky_cards(cube.shape), frequency_cards(3, FREQUENCY[first], 2e4), CARDS)


def results(run, *names):
    facts = json.loads((run.prefix.parent / "run-moments-summary.json").read_text())
    return facts, *(np.squeeze(fits.getdata(f"{run.prefix}-moments-{e}.fits")) for e in names)


@pytest.mark.parametrize(
    ("spectrum", "blank", "value"),
    [
        (GAUSSIAN, [27], 0),
        (GAUSSIAN, [29, 30, 31], np.nan),
        (-GAUSSIAN, [24, 26, 28, 33, 34], np.nan),
        (FLAT_TOP, range(25, 34), 0),
    ],
)
def test_the_moments_are_those_of_the_whole_line(spectrum, blank, value, command, tmp_path):
    cube = cube_of(spectrum)
    cube[[0, *blank]] = value
    options = ["--absorption"] * bool(spectrum.sum() < 0)
    run = command("moments", "--cube", saved(tmp_path / "a.fits", cube), *options)
    facts, flux, velocity, width, mask = results(run, "flux", "velocity", "width", "mask")
    mean = np.average(VELOCITY, weights=spectrum)
    spread = np.average((VELOCITY - mean) ** 2, weights=spectrum) ** 0.5
    # A cubic misses 0.6 % of the Gaussian's flux at its peak, and the noise is 0.3 % of it.
    assert flux[12, 11] == pytest.approx(spectrum.sum() * STEP, rel=0.015)
    assert velocity[12, 11] == pytest.approx(mean, abs=0.1 * STEP)
    assert width[12, 11] == pytest.approx(spread, rel=0.02)
    assert mask[blank, 12, 11].all()
    true_fluxes = spectrum * PEAK.sum() / BEAM_AREA
    assert facts["flux"] == pytest.approx(true_fluxes.sum() * STEP, rel=0.02)
    assert facts["interpolated_flux"] == pytest.approx(true_fluxes[blank].sum() * STEP, rel=0.03)
    assert (facts["blank_channels"], facts["interpolated_channels"]) == (len(blank) + 1, len(blank))
    assert [at for at, e in enumerate(facts["bands"]) if e["interpolated"]] == list(blank)
    assert f"Blank channels: {len(blank) + 1}." in run.out
    assert not run.err


def test_channels_that_were_not_selected_are_blank_too(command, tmp_path):
    cube = cube_of(GAUSSIAN)
    low, high = saved(tmp_path / "a.fits", cube[:28]), saved(tmp_path / "b.fits", cube[31:], 31)
    facts, flux = results(command("moments", "--cube", low, "--cube", high), "flux")
    assert flux[12, 11] == pytest.approx(GAUSSIAN.sum() * STEP, rel=0.01)
    assert facts["blank_channels"] == facts["interpolated_channels"] == 3


def test_the_error_is_the_scatter(command, tmp_path):
    cube = cube_of(FLAT_TOP, 1.0 * (Y >= 12), noise=0.02)
    cube[24:34] = np.nan
    run = command("moments", "--cube", saved(tmp_path / "a.fits", cube))
    _, flux, error = results(run, "flux", "flux-error")
    pulls = ((flux - FLAT_TOP.sum() * STEP) / error)[12:]
    assert pulls.std() == pytest.approx(1, abs=0.2)


def test_a_line_that_vanishes_into_a_gap_is_warned_of(command, tmp_path):
    cube = cube_of(1.0 * (CHANNEL == 19))
    cube[20:24] = np.nan
    assert (
        "channels without data"
        in command("moments", "--cube", saved(tmp_path / "a.fits", cube)).err
    )


def test_a_line_is_not_carried_across_a_gap_wider_than_itself(command, tmp_path):
    spectrum = np.isin(CHANNEL, (16, 17, 18, 19, 45, 46)) * 1.0
    cube = cube_of(spectrum)
    cube[20:45] = np.nan
    run = command("moments", "--cube", saved(tmp_path / "a.fits", cube))
    facts, flux = results(run, "flux")
    assert flux[12, 11] == pytest.approx(6 * STEP, rel=0.01)
    assert (facts["blank_channels"], facts["interpolated_channels"]) == (25, 0)
    assert "channels without data" in run.err
