"""`moments`, against a known disc and against spectral-cube."""

import json
import shutil
import subprocess
import warnings

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from cubes import frequency_cards, save, sky_cards
from line_data import CLOUD, REST, SOURCE, channels, line_rows, line_set, profile
from oracles import LIGHT_SPEED

COUNT = 100
FREQUENCY = channels(COUNT, 2e4)
VELOCITY = 1e-3 * LIGHT_SPEED * (1 - FREQUENCY / REST)
Y, X = np.indices((40, 40))
PEAK = np.exp(-((Y - 20) ** 2 + (X - 19) ** 2) / 50)
CENTRE = 20 + 6.0 * (X - 19)
DISPERSION = 12.0
BEAM = {"BMAJ": 8 / 3600, "BMIN": 8 / 3600, "BPA": 0.0, "BUNIT": "Jy/beam", "RESTFRQ": REST}


def disc(path, sign=1, continuum=0, noise=0.01, **cards):
    cube = sign * PEAK * np.exp(-0.5 * ((VELOCITY[:, None, None] - CENTRE) / DISPERSION) ** 2)
    cube += continuum * PEAK + noise * np.random.default_rng(1).standard_normal(cube.shape)
    cards = {key: value for key, value in (BEAM | cards).items() if value is not None}
    return save(path, cube, sky_cards(cube.shape), frequency_cards(3, FREQUENCY[0], 2e4), cards)


def maps_of(run, *names):
    return [np.squeeze(fits.getdata(f"{run.prefix}-moments-{name}.fits")) for name in names]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_maps_are_those_of_a_known_disc(sign, command, tmp_path):
    options = ["--absorption"] * (sign < 0)
    run = command("moments", "--cube", disc(tmp_path / "a.fits", sign), *options)
    flux, error, velocity, width = maps_of(run, "flux", "flux-error", "velocity", "width")
    bright = PEAK > 0.3
    true_flux = sign * PEAK * DISPERSION * np.sqrt(2 * np.pi)
    assert np.std(((flux - true_flux) / error)[bright]) == pytest.approx(1, abs=0.25)
    assert np.abs(velocity - CENTRE)[bright].mean() < 0.5
    assert np.median(width[bright]) == pytest.approx(DISPERSION, rel=0.03)
    assert np.isnan(flux[:2]).all()
    assert not run.err
    command("report", "--run", f"{run.prefix}-moments")
    assert "Channel maps" in (run.prefix.parent / "run-moments.html").read_text()
    beam_area = np.pi / np.log(16) * 4**2
    summary = json.loads((run.prefix.parent / "run-moments-summary.json").read_text())
    assert summary["flux"] == pytest.approx(true_flux.sum() / beam_area, rel=0.02)
    for path in run.prefix.parent.glob("*.fits") if shutil.which("fitsverify") else ():
        subprocess.run(["fitsverify", "-q", "-e", path], check=True)


@pytest.mark.parametrize("convention", ["radio", "optical"])
def test_spectral_cube_reads_our_cube_and_has_the_same_moments(convention, command, tmp_path):
    sky = [(0.5, SOURCE, 0)]
    sky += [(0.1 * profile(24, 11 + at, 1.5), (CLOUD[0], CLOUD[1] + at), 1.5) for at in (-2, 2)]
    given = line_set(tmp_path / "a.ms", line_rows(channels(24), sky))
    target = "--output-filename", tmp_path / "run"
    weights = "--spatial-weight", 5e-5, "--spectral-weight", 5e-4
    command("muffin", *given, *weights, "--rest-frequency", 1.421e9, *target)
    run = command("moments", "--cube", target[1], "--velocity-convention", convention, *target)
    flux, velocity, width, mask = maps_of(run, "flux", "velocity", "width", "mask")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from spectral_cube import SpectralCube

        cube = SpectralCube.read(f"{run.prefix}-cube-line-image.fits")
        cube = cube.with_spectral_unit(units.km / units.s, convention).with_mask(mask > 0)
        theirs = cube.moment0(), cube.moment1(), cube.linewidth_sigma()
    assert theirs[0].unit == units.Unit(fits.getval(f"{run.prefix}-moments-flux.fits", "BUNIT"))
    # spectral-cube gives all channels one width, which optical velocities do not have.
    bar = 1e-5 if convention == "radio" else 2e-3
    is_firm = np.isfinite(width)
    assert is_firm.sum() > 50
    np.testing.assert_allclose(flux[is_firm], theirs[0].value[is_firm], rtol=bar)
    np.testing.assert_allclose(velocity[is_firm], theirs[1].value[is_firm], atol=100 * bar)
    np.testing.assert_allclose(width[is_firm], theirs[2].value[is_firm], atol=100 * bar)
    command("report", "--run", run.prefix)
    assert "Spectrum of the line" in run.prefix.with_suffix(".html").read_text()


def test_a_range_of_velocities(command, tmp_path):
    run = command("moments", "--cube", disc(tmp_path / "a.fits"), "--velocity-range", 20, 200)
    velocity, mask = maps_of(run, "velocity", "mask")
    assert np.nanmin(velocity) >= 20
    assert mask[VELOCITY > 20].any() and not mask[VELOCITY < 20].any()


def test_noise_and_a_continuum_are_warned_of(command, tmp_path):
    run = command("moments", "--cube", disc(tmp_path / "a.fits", sign=0))
    assert "No line is found" in run.err
    assert np.isnan(maps_of(run, "flux")).all()
    command("report", "--run", f"{run.prefix}-moments")
    assert "continuum" in command("moments", "--cube", disc(tmp_path / "a.fits", 1, 1)).err


def test_bad_input_is_refused(refusal, command, tmp_path):
    path = disc(tmp_path / "a.fits", RESTFRQ=None)
    assert "--rest-frequency" in refusal("moments", "--cube", path)
    given = "moments", "--cube", path, "--rest-frequency", REST
    assert "km/s" in refusal(*given, "--velocity-range", 900, 1000)
    assert "FREQ" in refusal("moments", "--cube", save(tmp_path / "b.fits", np.ones((3, 9, 9))))
    assert maps_of(command(*given), "velocity")[0][20, 19] == pytest.approx(20, abs=1)
