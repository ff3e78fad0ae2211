"""The solver on poor coverage, and with errors of the antennas' gains."""

import numpy as np
import pytest
from astropy.io import fits
from effects import rows_of
from observations import CELL, FREQUENCY, tracks, write_set
from oracles import cube_of
from sources import GRID, SIZE, Source, assert_found, observed, signal_of, table_of

from pfb_faceted.solvers.components.lobes import stretch_of

POINT = Source(1.0, 26.6, 40.3)
NARROW = FREQUENCY[:2]


@pytest.fixture
def image(command, tmp_path):
    count = iter(range(100))

    def run(rows, *options):
        path = write_set(tmp_path / f"{next(count)}.ms", rows)
        return command("hypersara", "--ms", path, *GRID, "--nband", 1, *options)

    return run


def with_phases(rows, degrees, seed=0):
    phases = np.random.default_rng(seed).normal(0, np.radians(degrees), (10, 64))
    first, second = (phases[rows["SCAN_NUMBER"], rows[name]] for name in ("ANTENNA1", "ANTENNA2"))
    return rows.change(DATA=rows["DATA"] * np.exp(1j * (first - second))[:, None, None])


def flux_of(run):
    return cube_of(run.prefix, "model").sum()


def true_flux(sky):
    return sum(each.flux_at(NARROW).mean() for each in sky)


@pytest.mark.parametrize("degrees", [2, 10, 30])
def test_phase_errors_are_measured_and_become_no_sky(degrees, image):
    sky = [POINT, Source(0.5, 29, 34, 9, 4, 70)]
    rows = observed(sky, 0.003, NARROW, antennas=10, times=24)
    run = image(with_phases(rows, degrees), "--nx", 2 * SIZE)
    coherence = np.exp(-(np.radians(degrees) ** 2))
    assert 0.8 * coherence < flux_of(run) / true_flux(sky) < 1.1
    (solve,) = run.summary["subcubes"]
    assert solve["antenna_errors"]["phase_deg"] == pytest.approx(degrees, rel=0.35)
    assert not solve["converged"]
    assert "calibrate removes" in run.err
    assert len(table_of(run)[0]) <= len(sky)


def test_the_expected_noise_is_thermal(image):
    rows = observed([POINT], 0.003, NARROW, antennas=10, times=24)
    clean, spoiled = (image(each).summary["image"] for each in (rows, with_phases(rows, 10)))
    assert spoiled["rms"] > 20 * clean["rms"]
    # The worst scans and baselines lose weight, which raises the thermal noise too.
    assert 1 < spoiled["expected_noise"] / clean["expected_noise"] < 2.5


@pytest.mark.parametrize(("times", "squeeze"), [(1, 1), (12, 0.08), (1, 0.2)])
def test_one_point_is_one_source_in_a_snapshot_and_in_a_long_beam(times, squeeze, image):
    columns = tracks(antennas=12, times=times)
    columns["UVW"] = columns["UVW"] * [1, squeeze, 1]
    run = image(rows_of(signal_of([POINT], columns["UVW"], NARROW), columns, 0.01, NARROW, 0))
    assert len(table_of(run)[0]) == 1
    assert_found(run, [POINT])
    assert flux_of(run) == pytest.approx(true_flux([POINT]), rel=0.02)
    assert not run.err


def test_the_beam_is_made_round_whatever_the_longest_baselines_do():
    generator = np.random.default_rng(0)
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    frequencies = generator.standard_normal((2000, 2)) * [3, 1] @ turn
    frequencies[:20] = [0, 1000]
    root = turn.T @ np.diag([3**0.5, 3**-0.5]) @ turn
    np.testing.assert_allclose(stretch_of(frequencies, 100), root, atol=0.08)


def test_a_faint_negative_point_is_found_beside_bright_sources_of_both_signs(image):
    sky = [POINT, Source(-0.6, 43.7, 11.8), Source(-0.05, 54, 47)]
    run = image(observed(sky, frequency=NARROW))
    assert len(table_of(run)[0]) == len(sky)
    assert_found(run, sky)


@pytest.mark.parametrize(("flux", "major", "minor"), [(0.06, 8, 8), (0.3, 13, 13), (2, 16, 10)])
def test_a_resolved_gaussian_is_listed_whole(flux, major, minor, image):
    source = Source(flux, 30.4, 33.7, major, minor, 40)
    run = image(observed([source], frequency=NARROW))
    (found,), _ = table_of(run)
    assert abs(found["FLUX"] - true_flux([source])) < 4 * found["FLUX_ERR"] < flux / 3
    for name, width in (("MAJOR", major), ("MINOR", minor)):
        assert abs(found[name] - CELL * width) < 4 * found[f"{name}_ERR"] < CELL * width / 2
    assert flux_of(run) == pytest.approx(found["FLUX"], rel=0.05)


@pytest.mark.each_cpu_level
def test_a_source_a_million_times_the_noise_leaves_no_ring_and_no_neighbours(image):
    sky = [POINT._replace(flux=1000.0), Source(0.005, 43.7, 11.8)]
    run = image(observed(sky, frequency=NARROW), "--restoring-beam", 3 * CELL, 3 * CELL, 0)
    assert len(table_of(run)[0]) == len(sky)
    down, across = np.indices((SIZE, SIZE))
    is_empty = np.all([np.hypot(down - e.row, across - e.column) > 9 for e in sky], axis=0)
    restored, residual = (cube_of(run.prefix, kind)[0] for kind in ("image", "residual"))
    assert np.abs(restored[is_empty]).max() < 6 * residual.std()


def test_the_table_lists_only_significant_sources(image):
    places = 24 * np.indices((5, 5)).reshape(2, -1).T - 16
    noise = image(observed([], frequency=NARROW)).summary["image"]["expected_noise"]
    sky = [
        Source(flux * noise, *place, index=0)
        for flux, place in zip(np.linspace(3, 12, 25), places, strict=True)
    ]
    run = image(observed(sky, frequency=NARROW), "--nx", 2 * SIZE)
    table = fits.getdata(f"{run.prefix}-sources.fits", "SOURCES")
    assert len(table) == run.summary["components"]["inside"] > 10
    assert np.all(table["BAND_FLUX"] > 5 * table["BAND_FLUX_ERR"])


@pytest.mark.parametrize("seed", range(6))
def test_a_random_observation_neither_invents_nor_loses_sky(seed, image):
    generator = np.random.default_rng(seed)
    columns = tracks(antennas=int(generator.integers(9, 20)), times=int(generator.choice([4, 24])))
    columns["UVW"] = columns["UVW"] * [1, generator.uniform(0.3, 1), 1]
    places = generator.uniform(14, 50, (4, 2))
    widths = [0, 0, *generator.uniform(2, 7, 2)]
    fluxes = 10 ** generator.uniform(-0.7, 1.5) * generator.permutation([1, 0.5, 0.2, 0.1])
    sky = [Source(f, *at, w, w) for f, at, w in zip(fluxes, places, widths, strict=True)]
    rows = rows_of(signal_of(sky, columns["UVW"], NARROW), columns, 0.01, NARROW, seed)
    degrees = 3 * (seed % 2)
    run = image(with_phases(rows, degrees, seed))
    assert flux_of(run) == pytest.approx(true_flux(sky), rel=0.1 if degrees else 0.03)
    table = table_of(run)[0]
    gaps = np.hypot(table["Y"] - 1 - places[:, :1], table["X"] - 1 - places[:, 1:])
    assert np.all((gaps < 3 + np.c_[widths]).any(axis=0))
    assert degrees or not run.err
