import shutil
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from conftest import needs_wsclean
from cubes import (
    convolved,
    filaments,
    frequency_cards,
    line_sky,
    lopsided_psfs,
    observed,
    save,
    save_pair,
    sky_cards,
)
from gains import simulated_set
from observations import FREQUENCY, GRID, observe, sky, spectrum, write_set
from oracles import cube_of, snr_db
from scipy import ndimage
from thread_ranks import finish, launch, needs_mpi

from pfb_faceted.pipeline.stopping import Stopper

FIXED = ("--spatial-weight", 0.05, "--spectral-weight", 0.3, "--iterations", 20)
TRUTH = line_sky(24, 4)
DIRTY, PSF, _ = observed(TRUTH, "psf")
SKY, STOKES = sky_cards(DIRTY.shape), {"CTYPE3": "STOKES", "CRVAL3": 1.0}


def per_band(folder, kind, cube):
    for band, plane in enumerate(cube):
        cards = frequency_cards(first=1e9 + 5e7 * band), {"CTYPE4": "STOKES"}
        save(folder / f"ws-{band:04}-{kind}.fits", plane[None, None], SKY, *cards)
    return folder / "ws"


def flat_files(folder, kind, cube):
    for band, plane in enumerate(cube):
        save(folder / f"{kind}{band}.fits", plane)
    return folder / f"{kind}?.fits"


def in_velocity(folder, kind, cube):
    cards = {"CTYPE3": "VRAD", "CRVAL3": 0.0, "CDELT3": 1e4, "CRPIX3": 1.0, "RESTFRQ": 1.42e9}
    return save(folder / f"{kind}.fits", cube[::-1], SKY, cards, {"CUNIT3": "m/s"})


FORMS = {
    "a file for each band": per_band,
    "two axes and no coordinates": flat_files,
    "a bare cube": lambda folder, kind, cube: save(folder / f"{kind}.fits", cube),
    "Stokes before frequency": lambda folder, kind, cube: save(
        folder / f"{kind}.fits", np.stack([cube, -cube], 1), SKY, STOKES, frequency_cards(4)
    ),
    "descending, and a PSF that is not normalised": lambda folder, kind, cube: save(
        folder / f"{kind}.fits", 7 * cube[None, ::-1], SKY, frequency_cards(3, 2e9, -1e7)
    ),
    "velocities": in_velocity,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.each_cpu_level
def test_every_form_of_cube_gives_the_same_model(form, command, tmp_path):
    plain = command("muffin", *save_pair(tmp_path, DIRTY, PSF), *FIXED)
    names = form(tmp_path, "dirty", DIRTY), "--psf", form(tmp_path, "psf", PSF)
    run = command("muffin", "--dirty", *names, *FIXED)
    assert snr_db(cube_of(plain.prefix, "model"), cube_of(run.prefix, "model")) > 60
    for path in run.prefix.parent.glob("run-[cM]*.fits") if shutil.which("fitsverify") else ():
        subprocess.run(["fitsverify", "-q", "-e", path], check=True)


@pytest.mark.slow
def test_outputs_keep_the_coordinates_and_the_blanks(command, tmp_path):
    dirty = DIRTY[:, :23, :21].copy()
    dirty[1], dirty[:, :2, :3] = np.nan, np.nan
    run = command("muffin", *save_pair(tmp_path, dirty, PSF[:, 1:-1, :-2]))
    model, image = (cube_of(run.prefix, kind) for kind in ("model", "image"))
    assert snr_db(TRUTH[[0, 2, 3], :23, :21], model[[0, 2, 3]]) > 12
    assert not model[1].any()
    np.testing.assert_array_equal(np.isnan(image), np.isnan(dirty))
    paths = tmp_path / "dirty.fits", f"{run.prefix}-cube-image.fits"
    given, ours = (WCS(fits.getheader(path)).sub(3).wcs_pix2world([[4, 9, 2]], 0) for path in paths)
    np.testing.assert_allclose(ours, given, rtol=1e-12)
    command("report", "--run", run.prefix)
    assert "Tuning" in run.prefix.with_suffix(".html").read_text()


@pytest.mark.parametrize(("bands", "step", "seed"), [(8, 0.05, 4), (16, 0.001, 7)])
@pytest.mark.slow
def test_the_default_is_as_good_as_the_whole_cube(bands, step, seed, command, tmp_path):
    """The narrow cube gets a continuum of its own, and the wide one does not."""
    ratios = 1 + step * np.arange(bands)
    truth, psf = filaments(64, ratios, seed), lopsided_psfs(64, ratios)
    dirty = convolved(truth, psf)
    dirty += 0.02 * dirty.std() * np.random.default_rng(seed).standard_normal(dirty.shape)
    for name, cube in (("dirty", dirty), ("psf", psf)):
        cards = sky_cards(cube.shape), frequency_cards(step=1e9 * step)
        save(tmp_path / f"{name}.fits", cube, *cards)
    given = "muffin", "--dirty", tmp_path / "dirty.fits", "--psf", tmp_path / "psf.fits"
    runs = command(*given), command(*given, "--whole-cube")
    ours, whole = (snr_db(truth, cube_of(run.prefix, "model")) for run in runs)
    assert ours > whole - 1


def test_noise_gives_an_empty_model(command, tmp_path):
    noise = np.random.default_rng(0).standard_normal(DIRTY.shape)
    run = command("muffin", *save_pair(tmp_path, noise, PSF), "--iterations", 600)
    assert run.summary["converged"]
    assert cube_of(run.prefix, "model").sum() < 1


def test_mismatches_are_refused_by_name(refusal, clean_set, tmp_path):
    given = save_pair(tmp_path, DIRTY, PSF)
    others = {
        "gives 4 bands": (PSF[:3], SKY),
        "pixels of 2 arcsec": (PSF, sky_cards(PSF.shape, 3.0)),
        "has a band at": (PSF, SKY, frequency_cards(first=2e9)),
        "peaks at pixel": (np.roll(PSF, 9, axis=2), SKY),
        "two axes on the sky": (PSF[0], {"CTYPE1": "FREQ"}),
        "is blank": (0 * PSF, SKY),
    }
    for words, content in others.items():
        line = refusal("muffin", *given[:3], save(tmp_path / "other.fits", *content))
        assert words in line
        assert "other.fits" in line or "dirty.fits" in line
    assert "both hold" in refusal("muffin", *given, *given[:2])
    assert "--dirty and --psf" in refusal("muffin", *given[:2])
    assert "--nx has no use" in refusal("muffin", *given, "--nx", 32)
    assert "--dirty has no use" in refusal("muffin", *given, "--ms", clean_set)
    assert "--tikhonov" in refusal("muffin", *given, "--solver", "dual-pg", "--tikhonov", 0)


@pytest.mark.slow
def test_a_set_with_a_line_and_a_flagged_band(command, tmp_path):
    rows, gains = observe(), np.array([1, 1, 1, 2.5, 1, 1])
    rows["FLAG"][:, 1] = True
    line = observe(noise=1e-9)["DATA"] * (gains[:, None] - 1)
    path = write_set(tmp_path / "line.ms", rows.change(DATA=rows["DATA"] + line))
    run = command("muffin", "--ms", path, *GRID, "--nband", 6, "--model-column", "MODEL_DATA")
    truth = sky() * (spectrum(FREQUENCY) * gains * [1, 0, 1, 1, 1, 1])[:, None, None]
    model = cube_of(run.prefix, "model")
    np.testing.assert_allclose(model.sum(axis=(1, 2)), truth.sum(axis=(1, 2)), rtol=0.05)
    blurred = ndimage.gaussian_filter(truth, 0.5, axes=(1, 2))
    assert snr_db(truth, model) > snr_db(truth, blurred)
    assert not run.summary["signed"]
    assert run.summary["bands"][3]["reduced_chi_square"] == pytest.approx(1, abs=0.15)


@needs_wsclean
@pytest.mark.each_cpu_level
@pytest.mark.slow
def test_wscleans_images(command, tmp_path, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    line = "wsclean -size 64 64 -scale 4asec -channels-out 4 -make-psf -weight natural -name ws"
    path = simulated_set(tmp_path, isnr=0)
    subprocess.run([*line.split(), path], cwd=tmp_path, check=True, capture_output=True)
    run = command("muffin", "--dirty", tmp_path / "ws", "--psf", tmp_path / "ws")
    assert (run.summary["muffin"]["noise_colour"], run.summary["muffin"]["edges"]) == (
        "psf",
        "open",
    )
    truth = fits.getdata(tmp_path / "sim-truth.fits")[0]
    assert cube_of(run.prefix, "model").sum() == pytest.approx(truth.sum(), rel=0.15)


@needs_mpi
@pytest.mark.parametrize(
    ("solver", "roles"), [("primal-dual", ()), ("admm", ("--facet-workers", 1)), ("dual-pg", ())]
)
@pytest.mark.slow
def test_four_ranks_give_the_same_and_hand_over_to_one(solver, roles, command, tmp_path):
    bands = 3 if solver == "dual-pg" else 4
    given = *save_pair(tmp_path, DIRTY[:bands], PSF[:bands]), "--solver", solver, "--iterations", 50
    alone = cube_of(command("muffin", *given).prefix, "model")
    target = "--output-filename", tmp_path / "run", "--overwrite"
    finish(launch(4, "muffin", *given, *roles, *target))
    assert snr_db(alone, cube_of(tmp_path / "run", "model")) > 60
    if solver == "primal-dual":
        finish(launch(3, "muffin", *given, *target, "--time-limit", 0.01), code=75)
        assert command("muffin", *given, *target, "--resume").summary["resumed"]
        assert snr_db(alone, cube_of(tmp_path / "run", "model")) > 60


@needs_mpi
@pytest.mark.each_cpu_level
@pytest.mark.slow
def test_ranks_share_the_bands_of_a_set(clean_set, command, tmp_path):
    given = "muffin", "--ms", clean_set, *GRID, "--nband", 2, "--iterations", 40
    finish(launch(3, *given, "--output-filename", tmp_path / "run"))
    assert snr_db(cube_of(command(*given).prefix, "model"), cube_of(tmp_path / "run", "model")) > 60


@pytest.mark.parametrize("source", ["images", "set"])
@pytest.mark.slow
def test_stopping_while_tuning_and_after_changes_no_bit(
    source, clean_set, command, monkeypatch, tmp_path
):
    data = ("--ms", clean_set, *GRID) if source == "set" else save_pair(tmp_path, DIRTY, PSF)
    given = "muffin", *data, "--iterations", 60, "--nthreads", 1
    whole, target = command(*given), ("--output-filename", tmp_path / "run", "--resume")
    looks = iter(range(1, 1000))
    monkeypatch.setattr(Stopper, "is_due", lambda *_: next(looks) in (23, 30, 54))
    for code in (75, 75, 75, 0):
        resumed = command(*given, *target, code=code)
    np.testing.assert_array_equal(cube_of(whole.prefix, "model"), cube_of(resumed.prefix, "model"))
