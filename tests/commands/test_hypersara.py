import numpy as np
import pytest
from astropy.io import fits
from conftest import needs_shared
from observations import FREQUENCY, GRID, SIZE, observe, sky, spectrum, write_set
from oracles import cube_of, snr_db
from scipy import ndimage

import pfb_faceted

TRUTH = spectrum(FREQUENCY)[:, None, None] * sky()


def smooth(cube):
    return ndimage.gaussian_filter(cube, 1.5, axes=(1, 2))


@pytest.mark.parametrize(
    "arguments",
    [
        ("hypersara",),
        ("hypersara", "--facets", 2, 3, "--overlap", 0.5, "--subcubes", 2),
        (
            "hypersara",
            "--solver",
            "pdfb",
            "--blocks",
            "set",
            "--fixed-bounds",
            "--reweights",
            1,
            "--iterations",
            300,
            "--tolerance",
            1e-3,
        ),
        ("sara",),
    ],
)
def test_the_sky_is_recovered(arguments, command, clean_set):
    run = command(*arguments, "--ms", clean_set, *GRID)
    model = cube_of(run.prefix, "model")
    # Only the lobes of a point are negative, and the sky's point is on a pixel's centre.
    is_stamped = np.zeros(model.shape, bool)
    if run.summary["components"]["inside"]:
        is_stamped[:, 36 - 15 :, 32 - 15 :] = True
    assert model[~is_stamped].min() > -1e-4 * model.max()
    assert model.min() > -0.05 * model.max()
    assert run.summary["components"]["inside"] or model.min() >= 0
    assert snr_db(smooth(TRUTH), smooth(model)) > 30
    assert run.summary["converged"]
    chi_squares = [band["reduced_chi_square"] for band in run.summary["bands"]]
    assert np.mean(chi_squares) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_joint_imaging_beats_each_band_alone(command, tmp_path):
    path = write_set(tmp_path / "noisy.ms", observe(noise=0.1))
    joint, alone = (
        cube_of(command(n, "--ms", path, *GRID).prefix, "model") for n in ("hypersara", "sara")
    )
    assert snr_db(smooth(TRUTH), smooth(joint)) > snr_db(smooth(TRUTH), smooth(alone)) + 1


def test_subcubes_interleave_and_one_band_each_is_sara(command, clean_set):
    options = "--ms", clean_set, *GRID, "--nband", 3, "--max-cycles", 3
    halves = command("hypersara", *options, "--subcubes", 2)
    assert [each["bands"] for each in halves.summary["subcubes"]] == [[0, 2], [1]]
    alone = cube_of(command("sara", *options).prefix, "model")
    assert alone[1].any()
    np.testing.assert_array_equal(cube_of(halves.prefix, "model")[1], alone[1])


@pytest.mark.parametrize(("flux", "weight"), [(1e-6, 1), (1e3, 1e-9), (1e-15, 1e20)])
@pytest.mark.each_cpu_level
def test_the_model_scales_with_the_data_and_ignores_the_weights_unit(
    flux, weight, command, clean_set, tmp_path
):
    rows = observe()
    path = write_set(
        tmp_path / "a.ms", rows.change(DATA=flux * rows["DATA"], WEIGHT=weight * rows["WEIGHT"])
    )
    clean, scaled = (
        command("hypersara", "--ms", ms, *GRID, "--nband", 2) for ms in (clean_set, path)
    )
    assert snr_db(cube_of(clean.prefix, "model"), cube_of(scaled.prefix, "model") / flux) > 60


def test_threads_change_nothing(command, clean_set):
    runs = (
        command("hypersara", "--ms", clean_set, *GRID, "--nband", 3, "--nthreads", n)
        for n in (1, 3)
    )
    assert snr_db(*(cube_of(run.prefix, "model") for run in runs)) > 100


@pytest.mark.each_cpu_level
def test_a_wide_field_is_fitted_to_the_noise(command, tmp_path):
    path = write_set(tmp_path / "a.ms", observe(cell=1800, metres=3.3, frequency=FREQUENCY[-1:]))
    run = command("hypersara", "--ms", path, "--nx", SIZE, "--cell-size", 1800)
    assert snr_db(smooth(TRUTH[-1:]), smooth(cube_of(run.prefix, "model"))) > 30
    assert run.summary["bands"][0]["reduced_chi_square"] < 1.1


@pytest.mark.parametrize("solver", [(), ("--solver", "pdfb", "--iterations", 20, "--reweights", 1)])
@pytest.mark.parametrize("form", ["one sample", "zeros", "no noise"])
def test_degenerate_data_give_finite_images(form, solver, command, tmp_path):
    rows = observe(noise=1e-12 if form == "no noise" else 0.01, frequency=[1e9])
    rows = {"one sample": rows.take([7]), "zeros": rows.change(DATA=0 * rows["DATA"])}.get(
        form, rows
    )
    run = command("hypersara", "--ms", write_set(tmp_path / "a.ms", rows), *GRID, *solver)
    assert np.isfinite(cube_of(run.prefix, "image")).all()


def test_an_empty_model_beside_a_source_has_not_converged(command, tmp_path):
    image = np.zeros((SIZE, SIZE))
    image[20, 30] = -1
    path = write_set(tmp_path / "a.ms", observe(image, frequency=[1e9]))
    run = command("sara", "--ms", path, *GRID, "--regularisation", 1000, "--positivity", "on")
    assert not cube_of(run.prefix, "model").any()
    assert not run.summary["converged"]
    assert "did not converge" in run.err


def test_python_api_reports_progress(clean_set, tmp_path):
    settings = pfb_faceted.HyperSaraSettings(
        ms=clean_set, output_filename=tmp_path / "a", nx=SIZE, nband=2
    )
    shares = []
    result = pfb_faceted.hypersara(settings, lambda done, _status: shares.append(done))
    assert (shares[0], shares[-1]) == (0, 1)
    assert shares == sorted(shares)
    assert set(result.files) == set(tmp_path.iterdir())


@needs_shared
@pytest.mark.slow
def test_3c391_is_a_remnant(command, public_set):
    run = command("hypersara", *public_set("vla_3c391")[1])
    model, residual, dirty = (cube_of(run.prefix, k)[0] for k in ("model", "residual", "dirty"))
    assert model[130:320, 60:250].sum() > 0.8 * model.sum() > 5
    assert residual.std() < 0.1 * dirty.std()


@needs_shared
@pytest.mark.slow
def test_hd142527_is_a_ring(command, public_set):
    run = command("hypersara", *public_set("alma_hd142527_b9_3spw")[1])
    assert run.summary["plan"]["nband"] == 3
    model = fits.getdata(f"{run.prefix}-MFS-model.fits")[0, 0]
    radius = 0.05 * np.hypot(*(np.indices(model.shape) - 128))
    hole, ring, field = (
        model[(radius >= a) & (radius < b)].mean() for a, b in ((0, 0.5), (0.8, 1.3), (2, 9))
    )
    assert ring > 10 * max(hole, field)
