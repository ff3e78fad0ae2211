"""Negative flux, as continuum-subtracted absorption has it, in `hypersara` and `sara`."""

import numpy as np
import pytest
from astropy.io import fits
from observations import FREQUENCY, GRID, SIZE, observe, sky, spectrum, with_points, write_set
from oracles import cube_of

pytestmark = pytest.mark.each_cpu_level
BANDS = "--nband", 2
AT_BANDS = spectrum(FREQUENCY).reshape(2, -1).mean(axis=1)


@pytest.mark.parametrize("name", ["hypersara", "sara"])
@pytest.mark.parametrize("flux", [-0.02, -1.0])
def test_a_negative_point_becomes_a_component(name, flux, command, tmp_path):
    path = write_set(tmp_path / "a.ms", with_points(observe(), [(flux, 9.3, 10.6)]))
    run = command(name, "--ms", path, *GRID, *BANDS)
    sources = fits.getdata(f"{run.prefix}-sources.fits")
    found = sources[sources["FLUX"].argmin()]
    assert (found["Y"] - 1, found["X"] - 1) == pytest.approx((9.3, 10.6), abs=0.05)
    np.testing.assert_allclose(found["BAND_FLUX"], flux * AT_BANDS, rtol=0.03)
    assert "positivity is lifted" in run.out
    assert run.summary["converged"]
    box = run.summary["signed"][0]
    assert 9 in range(*box["rows"]) and 11 in range(*box["columns"])


def test_a_resolved_trough_keeps_its_flux(command, tmp_path):
    y, x = np.indices((SIZE, SIZE))
    trough = -0.01 * np.exp(-(((x - 11) ** 2 / 14 + (y - 11) ** 2 / 6) ** 2))
    path = write_set(tmp_path / "a.ms", observe(sky() + trough))
    model = cube_of(command("hypersara", "--ms", path, *GRID, *BANDS).prefix, "model")
    fluxes = model[:, 3:19, 2:20].sum(axis=(1, 2))
    np.testing.assert_allclose(fluxes, (sky() + trough)[3:19, 2:20].sum() * AT_BANDS, rtol=0.05)


@pytest.mark.slow
def test_the_option_forces_either_way(clean_set, command, tmp_path):
    path = write_set(tmp_path / "a.ms", with_points(observe(), [(-0.05, 9, 11)]))
    given = "hypersara", *GRID, *BANDS, "--cold-start"
    kept = command(*given, "--ms", path, "--positivity", "on")
    assert cube_of(kept.prefix, "model").min() == 0
    assert not kept.summary["signed"]
    lifted = cube_of(command(*given, "--ms", path).prefix, "model")
    np.testing.assert_allclose(lifted[:, 6:13, 8:15].sum(axis=(1, 2)), -0.05 * AT_BANDS, rtol=0.05)
    assert cube_of(command(*given, "--ms", clean_set).prefix, "model").min() == 0
    free = command(*given, "--ms", clean_set, "--positivity", "off")
    assert cube_of(free.prefix, "model").min() < 0


@pytest.mark.parametrize("seed", range(3))
def test_errors_of_the_gains_lift_nothing(seed, command, tmp_path):
    rows = with_points(observe(seed=seed), [(2.0, 20.4, 30.2)])
    gains = 1 + 0.1 * np.random.default_rng(seed).standard_normal((12, 2)).view(complex)[:, 0]
    factors = gains[rows["ANTENNA1"]] * gains[rows["ANTENNA2"]].conj()
    path = write_set(tmp_path / "a.ms", rows.change(DATA=rows["DATA"] * factors[:, None, None]))
    assert not command("hypersara", "--ms", path, *GRID, *BANDS).summary["signed"]
