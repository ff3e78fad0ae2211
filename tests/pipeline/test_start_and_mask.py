"""--initial-model, --mask and restore."""

import shutil
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from observations import CELL, FREQUENCY, GRID, SIZE, sky, spectrum
from oracles import cube_of, gaussian, snr_db
from scipy import ndimage, signal

from pfb_faceted import SaraSettings
from pfb_faceted.cli.main import run
from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.operators.restoration.restoring_beam import RestoringBeam, common_beam
from pfb_faceted.pipeline.start_and_mask import start_and_mask_of
from pfb_faceted.planning.plan import make_plan

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
TWO = (*GRID, "--nband", 2)
QUICK = (*TWO, "--max-cycles", 3)


@pytest.fixture(scope="module")
def solved(clean_set, tmp_path_factory):
    prefix = tmp_path_factory.mktemp("solved") / "a [1]"
    given = "hypersara", "--ms", clean_set, *TWO, "--cold-start", "--output-filename", prefix
    assert not run(list(map(str, given)))
    return prefix


@pytest.fixture
def start_and_mask(clean_set):
    def make(**options):
        defaults = {"nx": SIZE, "cell_size": CELL, "nband": 2}
        settings = SaraSettings(ms=clean_set, output_filename="unused", **defaults | options)
        return start_and_mask_of(settings, make_plan(settings, SerialCommunicator()))

    return make


def write_like(solved, path, data, **cards):
    header = fits.getheader(f"{solved}-cube-model.fits")
    header.update(cards)
    fits.writeto(path, np.asarray(data, "f4"), header, overwrite=True)
    return path


def test_a_model_on_the_same_grid_is_taken_as_it_is(start_and_mask, solved):
    for name in (solved, f"{solved}-cube-model.fits"):
        np.testing.assert_array_equal(
            start_and_mask(initial_model=name).start(1), cube_of(solved, "model")[1]
        )


@pytest.mark.parametrize(("size", "cell"), [(128, 1.5), (40, 5.0), (64, 4.0)])
def test_another_grid_and_other_bands_keep_flux_and_position(size, cell, start_and_mask, solved):
    start = start_and_mask(initial_model=solved, nx=size, cell_size=cell, nband=6).start
    planes = cube_of(solved, "model")
    expected = np.interp(FREQUENCY, [1.1e9, 1.4e9], planes.sum(axis=(1, 2)))
    assert [start(band).sum() for band in range(6)] == pytest.approx(expected, rel=2e-3)
    where = (np.array(ndimage.center_of_mass(planes[0])) - SIZE // 2) * CELL
    assert (np.array(ndimage.center_of_mass(start(0))) - size // 2) * cell == pytest.approx(
        where, abs=0.1
    )


def test_a_start_saves_iterations(command, clean_set, solved):
    options = "--ms", clean_set, *TWO, "--max-cycles", 1, "--iterations", 5, "--cold-start"
    cold, warm = (
        command("hypersara", *options, *more) for more in ((), ("--initial-model", solved))
    )
    final = cube_of(solved, "model")
    assert (
        snr_db(final, cube_of(warm.prefix, "model"))
        > snr_db(final, cube_of(cold.prefix, "model")) + 10
    )


@pytest.mark.skipif(not shutil.which("wsclean"), reason="WSClean is not installed")
def test_wscleans_files_start_and_restore(command, start_and_mask, tmp_path, monkeypatch):
    fits.writeto(tmp_path / "sky.fits", sky())
    made = command(
        "simulate",
        "--sky",
        tmp_path / "sky.fits",
        "--array",
        "vla-c",
        "--cell-size",
        CELL,
        "--nchan",
        2,
        "--ntime",
        20,
        "--freq-range",
        1e9,
        1.2e9,
    )
    line = f"wsclean -name w -size 64 64 -scale {CELL}asec -channels-out 2 -join-channels"
    line += " -niter 3000 -mgain 0.8 -auto-threshold 1 -use-wgridder"
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    subprocess.run(
        [*line.split(), f"{made.prefix}.ms"], cwd=tmp_path, check=True, capture_output=True
    )
    settings = SaraSettings(
        ms=f"{made.prefix}.ms",
        output_filename="unused",
        nx=SIZE,
        cell_size=CELL,
        initial_model=tmp_path / "w",
    )
    start = start_and_mask_of(settings, make_plan(settings, SerialCommunicator())).start(1)
    assert start.min() == 0
    assert snr_db(*(ndimage.gaussian_filter(x, 3) for x in (spectrum(1.2e9) * sky(), start))) > 20
    ours = command("restore", "--model", tmp_path / "w").prefix
    for label in ("0001", "MFS"):
        images = (fits.getdata(f"{prefix}-{label}-image.fits") for prefix in (tmp_path / "w", ours))
        assert snr_db(*images) > 50


@pytest.mark.slow
def test_a_cube_masks_each_band(command, clean_set, solved, tmp_path):
    mask = np.ones((1, 2, SIZE, SIZE))
    mask[0, 0, :, 26:], mask[0, 1, 33:] = 0, np.nan
    path = write_like(solved, tmp_path / "mask.fits", mask)
    for solver in ((), ("--solver", "pdfb", "--iterations", 20, "--reweights", 0)):
        model = cube_of(
            command("hypersara", "--ms", clean_set, *QUICK, "--mask", path, *solver).prefix, "model"
        )
        assert not model[mask[0] != 1].any()
        assert min(model[0, 27, 19], model[1, 18, 31]) > 0


def test_a_mask_on_another_grid_or_without_coordinates(start_and_mask, solved, tmp_path):
    coarse = np.zeros((1, 1, 16, 16))
    coarse[..., 4:8, 10:12] = 1
    scale = 3 * CELL / 3600
    path = write_like(
        solved, tmp_path / "a.fits", coarse, CRPIX1=9, CRPIX2=9, CDELT1=-scale, CDELT2=scale
    )
    expected = np.zeros((SIZE, SIZE), bool)
    expected[11:23, 29:35] = True
    np.testing.assert_array_equal(start_and_mask(mask=path).mask(1), expected)
    fits.writeto(path, expected.astype("u1"), overwrite=True)
    np.testing.assert_array_equal(start_and_mask(mask=path).mask(0), expected)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_ds9_regions(encoding, start_and_mask, solved, tmp_path):
    ra, dec = WCS(fits.getheader(f"{solved}-cube-model.fits")).celestial.wcs_pix2world(19, 27, 0)
    text = f'# Region file format: DS9\r\nfk5\r\ncircle({ra},{dec},22")\r\n'
    text += "image\r\nbox(41,6,5,3,0)\r\n-circle(20,28,1.2)\r\n"
    (tmp_path / "a.reg").write_text(text, encoding, newline="")
    y, x = np.indices((SIZE, SIZE))
    radius = np.hypot(y - 27, x - 19)
    expected = (radius < 5.5) & (radius > 1.2) | (abs(x - 40) < 2.5) & (abs(y - 5) < 1.5)
    np.testing.assert_array_equal(start_and_mask(mask=tmp_path / "a.reg").mask(0), expected)


def test_what_does_not_fit_is_refused(refusal, clean_set, solved, tmp_path):
    fits.writeto(tmp_path / "small.fits", np.ones((10, 10)))
    fits.writeto(tmp_path / "three.fits", np.ones((3, SIZE, SIZE)))
    far = write_like(solved, tmp_path / "far.fits", np.ones((1, 2, SIZE, SIZE)), CRVAL2=-20.0)
    (tmp_path / "cut.fits").write_bytes(far.read_bytes()[:7000])
    (tmp_path / "bad.reg").write_text("fk5\ncircle(1,2)\nblob(3)\n")
    causes = [
        ("--mask", "small.fits", "10 x 10"),
        ("--mask", "three.fits", "3 planes"),
        ("--mask", "far.fits", "leaves no pixel"),
        ("--mask", "bad.reg", "regions of"),
        ("--mask", "cut.fits", "Cannot read"),
        ("--initial-model", "small.fits", "10 x 10"),
        ("--initial-model", "far.fits", "No flux"),
        ("--initial-model", "bad.reg", "Cannot read"),
        ("--initial-model", f"{solved}-MFS-image.fits", "Jy/beam"),
    ]
    for option, name, cause in causes:
        assert cause in refusal("hypersara", "--ms", clean_set, *TWO, option, tmp_path / name)
    assert "no residual" in refusal("restore", "--model", far)
    assert "--overwrite" in refusal("restore", "--model", solved, "--output-filename", solved)


def test_restore_with_the_fitted_beams_repeats_the_run(command, solved):
    prefix = command("restore", "--model", solved).prefix
    for label in ("0000", "0001", "MFS", "cube"):
        ours, theirs = (
            fits.getdata(f"{p}-{label}-image.fits", header=True) for p in (prefix, solved)
        )
        assert snr_db(theirs[0], ours[0]) > 100
        assert fits.HeaderDiff(ours[1], theirs[1], ignore_keywords=["HISTORY"], rtol=1e-6).identical


def test_restore_puts_model_and_residual_in_the_new_beam(command, solved, tmp_path):
    """A source left wholly in the residual must look like one that is in the model."""
    point = np.zeros((SIZE, SIZE))
    point[30, 20] = 2
    residual = signal.fftconvolve(point[::-1], gaussian(2 * SIZE + 1, 4, 3, 20), "same")
    beam = {"BMAJ": 4 * CELL / 3600, "BMIN": 3 * CELL / 3600, "BPA": 20}
    write_like(solved, tmp_path / "a-model.fits", point[None, None])
    write_like(solved, tmp_path / "a-residual.fits", residual[None, None], **beam)
    prefix = command("restore", "--model", tmp_path / "a", "--beam", "28asec", 20, -40).prefix
    expected = signal.fftconvolve(point + point[::-1], gaussian(2 * SIZE + 1, 7, 5, -40), "same")
    np.testing.assert_allclose(cube_of(prefix, "image")[0], expected, atol=1e-4)


def test_common_beam(command, solved):
    crossed = common_beam(
        [RestoringBeam(5, 2, 0.3), RestoringBeam(5, 2, 0.3 + np.pi / 2), RestoringBeam(3, 1, 1)]
    )
    assert (crossed.major, crossed.minor) == pytest.approx((5, 5), rel=1e-4)
    prefix = command("restore", "--model", solved, "--common-beam").prefix
    ours, fitted = (fits.getdata(f"{p}-cube-image.fits", "BEAMS")["BMAJ"] for p in (prefix, solved))
    assert ours == pytest.approx([fitted.max()] * 2, rel=1e-3)
