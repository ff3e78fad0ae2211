import os
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from conftest import CASES, needs_shared, needs_wsclean
from observations import CELL, GRID, SIZE
from oracles import ARCSEC, cube_of, dirty_pixels, stokes_i

from pfb_faceted import SimulateSettings, simulate

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
WIDE_SHAPE, WIDE_CELL, SOURCE = (160, 256), 60, (25, 219)


@needs_shared
@pytest.mark.parametrize("name", CASES)
def test_natural_dirty_image_is_the_direct_sum(name, command, public_set):
    path, options = public_set(name)
    run = command("dirty", *options, "--weighting", "natural")
    label = "-MFS" * (run.summary["plan"]["nband"] > 1)
    image, case = fits.getdata(f"{run.prefix}{label}-dirty.fits")[0, 0], CASES[name]
    last, peak = case["size"] - 1, np.unravel_index(np.abs(image).argmax(), image.shape)
    chosen = np.random.default_rng(0).integers(0, last, (16, 2))
    rows, columns = np.vstack([chosen, peak, (0, 0), (last, last), (0, last)]).T
    visibilities = stokes_i(path, case["field"])
    expected = dirty_pixels(*visibilities, rows, columns, image.shape, case["cell_arcsec"] * ARCSEC)
    assert np.abs(image[rows, columns] - expected).max() < 1e-4 * np.abs(expected).max()


@pytest.fixture(scope="module")
def wide_field(tmp_path_factory):
    """A source 2.3 degrees off the centre, where the w-term reaches several radians."""
    folder = tmp_path_factory.mktemp("wide")
    image = np.zeros(WIDE_SHAPE)
    image[SOURCE] = 2
    fits.writeto(folder / "sky.fits", image)
    settings = SimulateSettings(
        sky=folder / "sky.fits",
        output_filename=folder / "wide",
        array="vla-d",
        cell_size=WIDE_CELL,
        nchan=2,
        freq_range=(4e8, 4.5e8),
        ntime=30,
        ra=350,
        dec=-10,
    )
    return simulate(settings).files[0]


@needs_wsclean
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("--weighting natural", "-weight natural"),
        ("--weighting uniform", "-weight uniform"),
        ("--robustness -0.5", "-weight briggs -0.5"),
    ],
)
def test_wide_field_agrees_with_wsclean_through_the_wcs(
    ours, theirs, command, wide_field, tmp_path
):
    ny, nx = WIDE_SHAPE
    line = (
        f"wsclean -name w -size {nx} {ny} -scale {WIDE_CELL}asec {theirs} -make-psf -use-wgridder"
        " -wgridder-accuracy 1e-6 -no-small-inversion -padding 1 -weighting-rank-filter 0 -reorder"
    )
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    subprocess.run(
        [*line.split(), wide_field], cwd=tmp_path, env=environment, check=True, capture_output=True
    )
    grid = "--nx", nx, "--ny", ny, "--cell-size", WIDE_CELL, "--nband", 1
    run = command("dirty", "--ms", wide_field, *grid, *ours.split())
    image, header = fits.getdata(f"{run.prefix}-dirty.fits", header=True)
    reference, their_header = fits.getdata(tmp_path / "w-dirty.fits", header=True)
    rows, columns = np.indices(WIDE_SHAPE)
    on_sky = WCS(header).celestial.pixel_to_world(columns, rows)
    np.testing.assert_allclose(
        WCS(their_header).celestial.world_to_pixel(on_sky), (columns, rows), atol=1e-4
    )
    assert np.unravel_index(image.argmax(), WIDE_SHAPE) == SOURCE
    assert np.abs(image - reference).max() < 1e-4 * reference.max()
    assert header["CRVAL3"] == pytest.approx(their_header["CRVAL3"])


def test_taper_is_a_gaussian_on_the_sky(command, clean_set):
    """WSClean is no oracle here: it evaluates the taper at the corners of its weighting cells."""
    options = "--weighting", "natural", "--taper", 30, "--nband", 1
    image = cube_of(command("dirty", "--ms", clean_set, *GRID, *options).prefix, "dirty")[0]
    uvw, vis, weight = stokes_i(clean_set)
    weight *= np.exp(-((np.pi * 30 * ARCSEC * np.hypot(*uvw.T[:2])) ** 2) / (4 * np.log(2)))
    pixels = np.arange(SIZE), np.arange(SIZE)[::-1]
    expected = dirty_pixels(uvw, vis, weight, *pixels, image.shape, CELL * ARCSEC)
    np.testing.assert_allclose(image[pixels], expected, atol=1e-4 * expected.max())


def test_weighting_orders_the_beams(command, clean_set):
    schemes = [("--weighting", "uniform"), (), ("--weighting", "natural"), ("--taper", 60)]
    runs = [command("dirty", "--ms", clean_set, *GRID, *scheme) for scheme in schemes]
    assert np.all(np.diff([run.summary["beam"]["major_arcsec"] for run in runs]) > 0)
    for run in runs:
        np.testing.assert_allclose(cube_of(run.prefix, "psf")[:, 24, 24], 1, atol=1e-4)
