"""An index or a curvature is fitted only where the noise and the bandwidth support it."""

import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from cubes import frequency_cards, save
from observations import GRID, SIZE, observe, with_points, write_set
from scipy import optimize

from pfb_faceted.operators.restoration.power_law import fit_power_laws

LOGS = np.log(1 + 0.01 * np.arange(-5, 6))


def test_each_pixel_has_the_terms_whose_errors_are_small():
    values = np.outer([2, 30, 3000], np.exp(-0.7 * LOGS - 0.4 * LOGS**2))
    values += np.random.default_rng(0).standard_normal(values.shape)
    found, errors = fit_power_laws(values, np.ones(values.shape), LOGS, 3)

    def law(t, intensity, index=0, curvature=0):
        return intensity * np.exp(index * t + curvature * t**2)

    for count, spectrum in enumerate(values, 1):
        start = [spectrum.mean(), 1, 1][:count]
        best, covariance = optimize.curve_fit(law, LOGS, spectrum, start, absolute_sigma=True)
        wanted = np.sqrt(np.diag(covariance))
        assert np.all(np.abs(found[count - 1, :count] - best) < 0.01 * wanted)
        np.testing.assert_allclose(errors[count - 1, :count], wanted, rtol=0.01)
        assert np.isnan([found[count - 1, count:], errors[count - 1, count:]]).all()


def test_three_close_bands_give_an_index_only_where_they_are_bright(command, tmp_path):
    frequency = 690e9 + 5e9 * np.arange(3)
    cube = np.random.default_rng(0).standard_normal((3, 60, 60))
    spectrum = (frequency / frequency[1])[:, None] ** 3
    cube[:, 0] += 20 * spectrum
    cards = frequency_cards(first=frequency[0], step=5e9)

    def maps(*options):
        run = command("spi", "--cube", save(tmp_path / "a.fits", cube, cards), *options)
        facts = json.loads((run.prefix.parent / "run-spi-summary.json").read_text())
        names = "intensity", "index", "curvature"
        return run, facts, *(np.squeeze(fits.getdata(f"{run.prefix}-spi-{e}.fits")) for e in names)

    run, facts, intensity, index, curvature = maps()
    assert "no pixel an index" in run.err
    assert np.isnan([index, curvature]).all()
    np.testing.assert_allclose(intensity[0], cube[:, 0].mean(axis=0), rtol=0.01)
    cube[:, 1] += 1000 * spectrum
    run, facts, intensity, index, curvature = maps("--reference-frequency", "600GHz")
    assert not run.err
    assert np.isnan([intensity[0], index[0], curvature[1]]).all()
    assert index[1].mean() == pytest.approx(3, abs=0.05)
    assert intensity[1].mean() == pytest.approx(1000 * (600 / 695) ** 3, rel=0.01)
    assert (facts["pixels"], facts["index_pixels"], facts["has_curvature"]) == (120, 60, False)


@pytest.mark.slow
def test_the_catalogue_of_a_narrow_band_has_fluxes_and_no_indices(command, tmp_path):
    rows = observe(np.zeros((SIZE, SIZE)), noise=0.3, frequency=1e9 + 1e6 * np.arange(3), times=6)
    rows = replace(rows, width=1e6)
    path = write_set(tmp_path / "a.ms", with_points(rows, [(1.0, 20.3, 27.6)]))
    run = command("hypersara", "--ms", path, *GRID, "--nband", 3)
    (source,) = fits.getdata(f"{run.prefix}-sources.fits", "SOURCES")
    assert source["FLUX"] == pytest.approx(1, abs=0.03)
    assert np.isnan([source["INDEX"], source["INDEX_ERR"]]).all()
