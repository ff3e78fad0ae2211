import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from observations import CELL, FREQUENCY, GRID, SIZE, Fields, observe, write_set
from oracles import cube_of, gaussian
from scipy import signal

from pfb_faceted.core.geometry import Bands, ImageGrid, PhaseCentre
from pfb_faceted.io.images.fits_header import ImageCoordinates
from pfb_faceted.io.images.fits_writer import CubeFile
from pfb_faceted.operators.restoration.restoring_beam import fit_beam
from pfb_faceted.pipeline import image_writer

OTHERS = {"run-cube-slope.fits", "run-sources.fits"}
KINDS = ("model", "image", "residual", "dirty", "psf")
QUICK = (*GRID, "--max-cycles", 2, "--iterations", 5)


@pytest.mark.parametrize(
    "beam", [(9, 4, 30), (9, 4, -70), (2.2, 1.6, 10), (25, 20, 89), (30, 2.5, 0)]
)
def test_beam_fit_recovers_a_gaussian(beam):
    fitted = fit_beam(gaussian(64, *beam).astype(np.float32), 1.0)
    np.testing.assert_allclose(
        (fitted.major, fitted.minor, np.degrees(fitted.angle)), beam, atol=1e-3
    )


def test_files_are_named_like_wscleans_and_agree_with_each_other(command, clean_set):
    run = command("hypersara", "--ms", clean_set, "--nband", 2, *QUICK)
    names = {
        f"run-{label}-{kind}.fits" for label in ("0000", "0001", "MFS", "cube") for kind in KINDS
    }
    assert {path.name for path in run.prefix.parent.iterdir()} == names | OTHERS | {
        "run-sources.txt",
        "run-summary.json",
    }
    for kind in KINDS:
        planes = [fits.getdata(f"{run.prefix}-{band:04}-{kind}.fits")[0, 0] for band in range(2)]
        np.testing.assert_array_equal(cube_of(run.prefix, kind), planes)
        if kind != "image":
            mfs = fits.getdata(f"{run.prefix}-MFS-{kind}.fits")[0, 0]
            np.testing.assert_allclose(mfs, np.mean(planes, axis=0), atol=1e-6)
    for label in ("0001", "MFS"):
        model, residual = (
            fits.getdata(f"{run.prefix}-{label}-{k}.fits")[0, 0] for k in ("model", "residual")
        )
        image, header = fits.getdata(f"{run.prefix}-{label}-image.fits", header=True)
        beam = gaussian(
            2 * SIZE + 1, *(header[k] * 3600 / CELL for k in ("BMAJ", "BMIN")), header["BPA"]
        )
        np.testing.assert_allclose(
            image[0, 0], signal.fftconvolve(model.astype(float), beam, "same") + residual, atol=1e-6
        )


@pytest.mark.parametrize("side", [16, 130, 300])
def test_writers_of_a_cube_share_no_page_until_they_take_turns(side, tmp_path):
    """A client of NFS writes back whole pages, so two that change one page lose a part of it."""
    coordinates = ImageCoordinates(ImageGrid(side, side, 1e-5), PhaseCentre(1.0, 0.6), None, 5e9)
    bands = Bands.from_channels(FREQUENCY[:3], np.full(3, 1e8), 3)
    planes = np.random.default_rng(0).uniform(1, 2, (3, side, side)).astype(np.float32)
    path = tmp_path / "cube.fits"
    writers = [CubeFile(path, coordinates, bands, "Jy/pixel") for _ in planes]
    writers[0].create()
    pages = []
    for band, writer in enumerate(writers):
        before = np.fromfile(path, np.uint8)
        writer.write(band, planes[band])
        pages += set(np.flatnonzero(np.fromfile(path, np.uint8) != before) // 2**16)
    assert len(pages) == len(set(pages))
    for writer in writers:
        writer.write_ends()
    writers[0].finish()
    np.testing.assert_array_equal(np.squeeze(fits.getdata(path)), planes)


def test_one_band_has_no_number(command, clean_set):
    run = command("sara", "--ms", clean_set, "--nband", 1, *QUICK)
    names = {f"run{label}-{kind}.fits" for label in ("", "-cube") for kind in KINDS}
    assert {path.name for path in run.prefix.parent.glob("*.fits")} == names | OTHERS


@pytest.mark.parametrize(
    ("frame", "system", "equinox"),
    [("J2000", "FK5", 2000), ("ICRS", "ICRS", None), ("B1950", "FK4", 1950)],
)
def test_headers_tell_the_truth(frame, system, equinox, command, tmp_path):
    fields = Fields(["Ω's <b>\n" + "'" * 80], [(-1.0, -0.5)], frame)
    path = write_set(
        tmp_path / "a.ms", observe().take(channels=[0, 1, 5]), fields=fields, spectral_frame=1
    )
    run = command("hypersara", "--ms", path, "--nband", 3, "--ny", 31, *QUICK)
    assert "becomes 48 x 32" in run.err
    header = fits.getheader(f"{run.prefix}-0001-image.fits")
    assert [header[f"CTYPE{axis}"] for axis in range(1, 5)] == [
        "RA---SIN",
        "DEC--SIN",
        "FREQ",
        "STOKES",
    ]
    assert (header["CRPIX1"], header["CRPIX2"], header["BITPIX"]) == (25, 17, -32)
    assert header["CRVAL1"] == pytest.approx(360 - np.degrees(1))
    assert header["CDELT1"] == pytest.approx(-CELL / 3600)
    assert (header["RADESYS"], header.get("EQUINOX"), header["SPECSYS"]) == (
        system,
        equinox,
        "LSRK",
    )
    assert (header["CRVAL3"], header["BUNIT"]) == (FREQUENCY[1], "Jy/beam")
    assert header["OBJECT"].startswith("?'s <b>?''")
    with fits.open(f"{run.prefix}-cube-image.fits") as cube:
        np.testing.assert_array_equal(cube["FREQUENCIES"].data["FREQ"], FREQUENCY[[0, 1, 5]])
        assert cube[0].header["CASAMBM"]
        assert cube["BEAMS"].data["BMAJ"][1] == pytest.approx(3600 * header["BMAJ"])
    assert fits.getheader(f"{run.prefix}-cube-model.fits")["BUNIT"] == "Jy/pixel"


@pytest.mark.skipif(not shutil.which("fitsverify"), reason="fitsverify is not installed")
def test_outputs_pass_fitsverify(command, clean_set):
    run = command("hypersara", "--ms", clean_set, "--nband", 2, *QUICK)
    files = list(run.prefix.parent.glob("*.fits"))
    report = subprocess.run(["fitsverify", "-q", *files], capture_output=True, text=True).stdout
    assert report.count("verification OK") == len(files), report


@pytest.mark.parametrize("name", ["hypersara", "sara"])
def test_a_flagged_band_keeps_its_index(name, command, tmp_path):
    rows = observe()
    rows["FLAG"][:, 2:4] = True
    run = command(name, "--ms", write_set(tmp_path / "a.ms", rows), "--nband", 3, *QUICK)
    assert "Band 1 has no usable data" in run.err
    assert cube_of(run.prefix, "model").any(axis=(1, 2)).tolist() == [True, False, True]
    assert np.isnan(cube_of(run.prefix, "image")).all(axis=(1, 2)).tolist() == [False, True, False]
    assert np.isfinite(fits.getdata(f"{run.prefix}-MFS-image.fits")).all()
    assert run.summary["bands"][1]["reduced_chi_square"] is None


def test_a_failed_run_leaves_the_earlier_outputs(command, clean_set, monkeypatch):
    first = command("dirty", "--ms", clean_set, *GRID)
    before = {path: path.read_bytes() for path in first.prefix.parent.iterdir()}
    write_image = image_writer.write_plane

    def fill_the_disk(path, *rest):
        write_image(path, *rest)
        if "MFS" in path.name:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(image_writer, "write_plane", fill_the_disk)
    again = command(
        "dirty",
        "--ms",
        clean_set,
        "--nx",
        32,
        "--output-filename",
        first.prefix,
        "--overwrite",
        code=2,
    )
    assert "No space left" in again.err
    assert {path: Path(path).read_bytes() for path in first.prefix.parent.iterdir()} == before
