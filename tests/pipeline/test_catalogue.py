"""The list and the table of a run's components."""

import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from casacore import tables
from observations import FREQUENCY, Fields, write_set
from sources import BEYOND, FIELD, GRID, observed, signal_of

from pfb_faceted.cli.main import run
from pfb_faceted.io.images.catalogue_writer import position_text
from pfb_faceted.io.images.source_list import read_source_list

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
# The field lies across both zero hours and the equator.
CENTRE = (1e-4, -1e-4)
ROWS = observed([*FIELD, *BEYOND], noise=0.002)


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solved")
    path = write_set(folder / "a.ms", ROWS, fields=Fields(centres=[CENTRE]))
    given = "hypersara", "--ms", path, *GRID, "--nband", 6, "--output-filename", folder / "run"
    assert not run([*map(str, given), "--model-column", "OWN"])
    return folder / "run"


@pytest.fixture
def predicted(solved, command, tmp_path):
    path = shutil.copytree(solved.with_name("a.ms"), tmp_path / "a.ms")

    def predict(model):
        command("predict", "--ms", path, "--model", model)
        return column_of(path, "MODEL_DATA")

    return predict


def column_of(path, name):
    with tables.table(str(path), ack=False) as table:
        return table.getcol(name)[..., 0]


def error(values, wanted):
    return np.abs(values - wanted).max() / np.abs(wanted).max()


def test_the_list_and_the_prefix_give_the_whole_sky(solved, predicted):
    truth = signal_of([*FIELD, *BEYOND], ROWS["UVW"])
    assert error(predicted(f"{solved}-sources.txt"), truth) < 2e-3
    assert error(predicted(solved), truth) < 2e-3
    assert error(column_of(solved.with_name("a.ms"), "OWN"), truth) < 2e-3


def test_a_model_file_gives_the_sky_in_the_image(solved, predicted):
    assert error(predicted(f"{solved}-cube-model.fits"), signal_of(FIELD, ROWS["UVW"])) < 2e-3


def test_africanus_predicts_what_we_do(solved, predicted):
    from africanus.coordinates.coordinates import radec_to_lm
    from africanus.model.wsclean.file_model import load
    from africanus.model.wsclean.spec_model import ordinary_spectral_model
    from africanus.rime.wsclean_predict import wsclean_predict_main

    theirs = {name: np.array(values) for name, values in load(f"{solved}-sources.txt")}
    spectral = theirs["I"], theirs["SpectralIndex"], None, theirs["ReferenceFrequency"], FREQUENCY
    lm = radec_to_lm(np.column_stack([theirs["Ra"], theirs["Dec"]]), np.array(CENTRE))
    shape = np.column_stack([theirs[name] for name in ("MajorAxis", "MinorAxis", "Orientation")])
    flux = ordinary_spectral_model(*spectral)
    # Uncompiled, since compiling it takes longer than all these tests.
    arguments = ROWS["UVW"][::9], lm, theirs["Type"], shape, FREQUENCY, flux, complex
    wanted = wsclean_predict_main.py_func(*arguments)[..., 0]
    assert error(predicted(f"{solved}-sources.txt")[::9], wanted) < 1e-4


def test_the_table_agrees_with_the_list_and_the_images(solved):
    table = fits.getdata(f"{solved}-sources.fits", "SOURCES")
    sources = read_source_list(f"{solved}-sources.txt")
    assert sources.name.tolist() == table["NAME"].tolist()
    assert table["OUTSIDE"].sum() == len(BEYOND)
    np.testing.assert_allclose(sources.flux, table["FLUX"], rtol=0.01)
    np.testing.assert_allclose(np.degrees(sources.ra), table["RA"], rtol=0, atol=1e-11)
    np.testing.assert_allclose(np.degrees(sources.dec), table["DEC"], rtol=0, atol=1e-11)
    wcs = WCS(fits.getheader(f"{solved}-MFS-model.fits")).celestial
    pixels = wcs.wcs_world2pix(table["RA"], table["DEC"], 1)
    np.testing.assert_allclose(pixels, [table["X"], table["Y"]], atol=1e-6)


def test_an_empty_sky_has_an_empty_list_that_predicts_nothing(command, tmp_path):
    path = write_set(tmp_path / "a.ms", observed([]))
    prefix = command("hypersara", "--ms", path, *GRID, "--nband", 2).prefix
    assert len(fits.getdata(f"{prefix}-sources.fits", "SOURCES")) == 0
    command("predict", "--ms", path, "--model", f"{prefix}-sources.txt")
    assert not column_of(path, "MODEL_DATA").any()


def test_rounded_seconds_are_carried():
    nearly = np.radians([15 * (2 - 1e-9), -(1 - 1e-9)])
    assert position_text(*nearly, 2) == ("02:00:00.00", "-01.00.00.00")
    assert position_text(0, np.radians(-0.5), 2)[1] == "-00.30.00.00"
