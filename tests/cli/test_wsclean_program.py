"""`pfb-wsclean` beside WSClean, on the same command lines."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from casacore import tables
from conftest import ROOT, needs_wsclean
from oracles import ARCSEC, LIGHT_SPEED, directions, snr_db
from polarised_data import simulated_polarised

from pfb_faceted.cli.main import run
from pfb_faceted.cli.wsclean import dispatch
from pfb_faceted.cli.wsclean_reference import with_tables
from pfb_faceted.settings.wsclean_flags import FLAGS

GRID = "-size 64 64 -scale 4asec"
# Without these, WSClean's own errors are a percent.
EXACT = "-use-wgridder -wgridder-accuracy 1e-6 -no-small-inversion"
AXES = [f"{key}{n}" for key in ("NAXIS", "CTYPE", "CRPIX", "CRVAL", "CDELT") for n in range(1, 5)]
PIPELINES = {
    "oxkat": "-log-time -abs-mem 20 -parallel-reordering 8 -field 0 -save-source-list"
    " -no-update-model-required -weight briggs -0.3 -no-mf-weighting -data-column DATA"
    " -parallel-deconvolution 32 -niter 80000 -gain 0.15 -mgain 0.9 -channels-out 8"
    " -fit-spectral-pol 4 -join-channels -circular-beam -auto-mask 4 -auto-threshold 1 -local-rms",
    "CARACal": "-mem 100 -j 1 -weight briggs 0 -padding 1.3 -channels-out 3 -join-channels -pol I"
    " -fit-spectral-pol 2 -niter 1000000 -mgain 0.9 -gain 0.1 -auto-mask 10 -auto-threshold 0.5"
    " -nmiter 0 -minuvw-m 0 -taper-gaussian 0 -data-column DATA -save-source-list",
    "Rapthor": "-no-update-model-required -local-rms -join-channels -log-time -multiscale"
    " -parallel-deconvolution 2048 -multiscale-scale-bias 0.8 -auto-threshold 1.0"
    " -weight briggs -0.65 -niter 1000000 -nmiter 8 -minuv-l 800 -maxuv-l 1e6 -mgain 0.8 -pol I"
    " -channels-out 8 -deconvolution-channels 4 -fit-spectral-pol 3 -taper-gaussian 0.0"
    " -local-rms-window 50 -local-rms-method rms-with-min -auto-mask 3 -save-source-list"
    " -deconvolution-threads 1",
}
# The flags of Rapthor that came after WSClean 3.1.
NEWER = (
    "-gridder wgridder -local-rms-strength 0.8 -dd-psf-grid 1 1 -mgain-boosting 1.3"
    " -auto-mask-nmiter 2 -skip-final-iteration -major-iteration-mode single"
)


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    """A polarised observation with uneven weights and flags, and a gap in its channels."""
    path = simulated_polarised(
        tmp_path_factory.mktemp("master"), nchan=16, ntime=12, feeds="linear"
    )
    generator = np.random.default_rng(0)
    with tables.table(str(path), readonly=False, ack=False) as table:
        weight = table.getcol("WEIGHT")
        table.putcol("WEIGHT", weight * generator.uniform(0.5, 1, weight.shape))
        flags = table.getcol("FLAG")
        flags[generator.random(flags.shape[:2]) < 0.1] = True
        flags[::2, :3] = True
        table.putcol("FLAG", flags)
    return path


@pytest.fixture
def both(master, tmp_path, monkeypatch, capsys):
    """Run a line in `ours/` and in `theirs/`, each of which has its own a.ms."""
    for name in ("ours", "theirs"):
        shutil.copytree(master, tmp_path / name / "a.ms")
    monkeypatch.chdir(tmp_path / "ours")

    def call(line, more=""):
        words = [*EXACT.split(), *line.split(), "a.ms"]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        subprocess.run(
            ["wsclean", *words], cwd="../theirs", env=environment, check=True, capture_output=True
        )
        assert run([*more.split(), *words], dispatch) == 0, capsys.readouterr().err
        names = [{p.name for p in Path(each).iterdir()} for each in (".", "../theirs")]
        assert {name for name in names[0] if not name.endswith("-summary.json")} == names[1]
        return capsys.readouterr()

    return call


@pytest.fixture
def ours(master, tmp_path, monkeypatch, capsys):
    shutil.copytree(master, tmp_path / "a.ms")
    monkeypatch.chdir(tmp_path)

    def call(line, code=0):
        assert run(line.split(), dispatch) == code, capsys.readouterr().err
        return capsys.readouterr()

    return call


def pairs(pattern):
    found = sorted(Path().glob(pattern))
    assert found
    return [(fits.open(path)[0], fits.open(Path("../theirs", path))[0]) for path in found]


def check_images(pattern="*dirty.fits"):
    for own, theirs in pairs("*.fits"):
        for key in AXES:
            value = theirs.header[key]
            assert own.header[key] == (value if "TYPE" in key else pytest.approx(value, 1e-12)), key
    for own, theirs in pairs(pattern):
        assert np.abs(own.data - theirs.data).max() < 5e-4 * np.abs(theirs.data).max()
        # WSClean does not sum them all over the bands, and leaves some at zero in some images.
        is_mfs = "MFS" in own.fileinfo()["file"].name
        for key in ["WSCIMGWG"] if is_mfs else ["WSCIMGWG", "WSCNORMF", "WSCVWSUM", "WSCNVIS"]:
            if theirs.header[key]:
                assert own.header[key] == pytest.approx(theirs.header[key], rel=1e-3), key


def column(folder, name="MODEL_DATA"):
    with tables.table(f"{folder}/a.ms", ack=False) as table:
        return table.getcol(name) if name in table.colnames() else None


def observe_points():
    """Put a field of compact sources, as the pipelines expect, into both sets; return them."""
    with tables.table("a.ms", ack=False) as table:
        uvw = table.getcol("UVW")[:, None] * np.linspace(1e9, 1.3e9, 16)[:, None] / LIGHT_SPEED
    generator = np.random.default_rng(1)
    pixels = generator.uniform(20, 108, (2, 6))
    fluxes = generator.uniform(0.1, 1, 6)
    sky = np.exp(2j * np.pi * uvw @ directions(*pixels, (128, 128), 4 * ARCSEC).T) @ fluxes
    noise = generator.standard_normal((*sky.shape, 8)).view(complex)
    for path in ("a.ms", "../theirs/a.ms"):
        with tables.table(path, readonly=False, ack=False) as table:
            table.putcol("DATA", sky[..., None] * [1, 0, 0, 1] + 0.1 * noise)
    return np.rint(pixels).astype(int), fluxes


@needs_wsclean
@pytest.mark.parametrize("name", PIPELINES)
@pytest.mark.slow
def test_a_pipelines_flags_give_wscleans_files(name, both):
    pixels, fluxes = observe_points()
    out = both(f"-size 128 128 -scale 4asec {PIPELINES[name]}", NEWER * (name == "Rapthor")).out
    check_images()
    check_images("*psf.fits")
    ((own, theirs),) = pairs("*MFS-image.fits")
    for key in ("BMAJ", "BMIN"):
        assert own.header[key] == pytest.approx(theirs.header[key], rel=0.1)
    # CLEAN's components lie on the pixels, which lowers its peaks by a few percent.
    np.testing.assert_allclose(own.data[0, 0][*pixels], theirs.data[0, 0][*pixels], rtol=0.05)
    assert fits.getdata("wsclean-MFS-model.fits").sum() == pytest.approx(fluxes.sum(), rel=0.01)
    (unneeded,) = re.findall("Not needed: (.*)", out)
    assert unneeded.split().count("-auto-mask") == 1
    assert "-weight" not in unneeded.split()
    assert "pfb-wsclean -" in "".join(own.header["HISTORY"])
    if name == "CARACal":
        assert snr_db(column("../theirs").view("f4"), column(".").view("f4")) > 20
    else:
        assert column(".") is None


@needs_wsclean
@pytest.mark.parametrize(
    "line",
    [
        "",
        "-channels-out 3 -make-psf -weight natural -taper-gaussian 20 -pol QU",
        "-channels-out 2 -mf-weighting -weight briggs 0.5 -super-weight 2 -pol V",
        "-minuv-l 2000 -taper-inner-tukey 1500 -maxuv-l 9000 -taper-tukey 3000 -padding 1",
        "-weighting-rank-filter 1.5 -weighting-rank-filter-size 5 -channel-range 2 11",
        "-channels-out 5 -channel-division-frequencies 1.11e9 -size 48 32",
        "-interval 1 11 -intervals-out 3 -channels-out 2",
        "-odd-timesteps -minuvw-m 300 -maxuvw-m 2000 -weight briggs -1",
        "-interval 3 9 -even-timesteps -name x",
        "-pol yy -weight natural",
        "-direct-ft -beam-shape 20 10 30. -size 32 32 -interval 0 2",
    ],
)
def test_selections_and_weights_give_wscleans_dirty_images(line, both):
    both(f"{GRID} {line}")
    check_images("*.fits")


@needs_wsclean
def test_a_right_ascension_beyond_12_hours_is_negative_as_wscleans(both):
    for folder in (".", "../theirs"):
        tables.taql(f"update {folder}/a.ms/FIELD set PHASE_DIR[0,0]=4.5")
    both(GRID)
    check_images()
    assert fits.getval("wsclean-dirty.fits", "CRVAL1") == pytest.approx(np.degrees(4.5) - 360)


@needs_wsclean
@pytest.mark.parametrize(
    "line",
    [
        "-pol ll,lr,rl,rr -make-psf",
        "-pol i,ll -channels-out 2 -weight briggs 0 -mf-weighting -join-polarizations",
        "-pol rrll -channels-out 2 -mf-weighting",
        "-pol iu -channels-out 2 -mf-weighting -weight briggs 0",
    ],
)
def test_polarisations_with_their_own_flags_share_wscleans_weighting_grid(line, both):
    for folder in (".", "../theirs"):
        tables.taql(f"update {folder}/a.ms/POLARIZATION set CORR_TYPE=[5,6,7,8]")
        tables.taql(f"update {folder}/a.ms set FLAG[,0]=T where ANTENNA1 < 5")
    both(f"{GRID} -interval 0 3 {line}")
    # WSClean gives all the polarisations' headers the sums of weights of one.
    for own, theirs in pairs("*dirty.fits") + (pairs("*psf.fits") if "psf" in line else []):
        assert own.header["CRVAL4"] == theirs.header["CRVAL4"]
        assert np.abs(own.data - theirs.data).max() < 5e-4 * np.abs(theirs.data).max()


@pytest.mark.slow
def test_correlations_are_deconvolved_and_predicted_each_into_its_own(ours):
    line = f"{GRID} -pol xx,xy,yx,yy -weight natural"
    assert "wsclean-XX-image.fits" in ours(f"{line} -niter 9 -mgain 0.8 a.ms").out
    fluxes = [fits.getdata(f"wsclean-{e}-model.fits").sum() for e in ("XX", "YY", "XY", "XYi")]
    q, u = 0.3 * np.cos(np.radians(40)), 0.3 * np.sin(np.radians(40))
    assert fluxes / np.mean(fluxes[:2]) == pytest.approx([1 + q, 1 - q, u, 0.02], abs=3e-3)
    assert fits.getval("wsclean-XYi-image.fits", "CRVAL4") == -7
    assert run(["report", "--run", "wsclean"]) == 0
    assert "XYi" in Path("wsclean.html").read_text()
    data, model = column(".", "DATA"), column(".")
    assert (np.std(data - model, axis=(0, 1)) < 0.25 * np.std(data, axis=(0, 1))).all()
    assert not ours(f"{line} -predict -model-column AGAIN a.ms").err
    assert snr_db(model.view("f4"), column(".", "AGAIN").view("f4")) > 15
    shutil.copy("wsclean-XX-model.fits", "one-model.fits")
    ours("-predict -name one -pol yy a.ms")
    np.testing.assert_array_equal(column(".")[..., :3], model[..., :3])
    np.testing.assert_allclose(column(".")[..., 3], column(".", "AGAIN")[..., 0], atol=1e-6)


@needs_wsclean
def test_each_band_is_predicted_from_the_file_of_its_number(both):
    both(GRID)
    header = fits.getheader("../theirs/wsclean-dirty.fits")
    for band, folder in product(range(3), (".", "../theirs")):
        model = np.zeros((1, 1, 64, 64), "f4")
        model[..., 20 + band, 40] = 1 + band
        header["CRVAL3"] = 1.3e9 - 1e8 * band
        fits.writeto(f"{folder}/m-000{band}-model.fits", model, header)
    assert "Jy/beam" in both("-predict -name m -channels-out 3 -channel-range 1 15 -pol q").err
    assert snr_db(column("../theirs").view("f4"), column(".").view("f4")) > 60


@needs_wsclean
def test_the_intervals_are_those_of_the_first_set(both):
    for folder in (".", "../theirs"):
        tables.taql(f"select from {folder}/a.ms limit 7*351 giving {folder}/b.ms as plain")
    both(f"{GRID} -intervals-out 2 b.ms")
    check_images()


def test_intervals_beyond_the_data_or_flagged_are_blank_and_keep_their_dates(ours):
    with tables.table("a.ms", ack=False) as table:
        times = np.unique(table.getcol("TIME"))
    tables.taql(f"update a.ms set FLAG=T where TIME > {times[5] + 1}")
    ours(f"{GRID} -interval 0 18 -intervals-out 3 -pol xx,yy a.ms")
    images = [fits.open(f"wsclean-t000{number}-YY-image.fits")[0] for number in range(3)]
    assert [np.isnan(each.data).all() for each in images] == [False, True, True]
    dates = [86400 * each.header.get("MJD-OBS", 0) for each in images]
    assert dates == pytest.approx([times[0], times[6], 0], abs=0.01)
    assert {each.header["CRVAL4"] for each in images} == {-6}


@needs_wsclean
def test_the_first_field_that_is_named_is_the_centre(both):
    for folder in (".", "../theirs"):
        tables.taql(f"insert into {folder}/a.ms/FIELD select from {folder}/a.ms/FIELD")
        tables.taql(f"update {folder}/a.ms/FIELD set PHASE_DIR[0,1]=0.5949, NAME='b' offset 1")
        tables.taql(f"update {folder}/a.ms set FIELD_ID=1 where ANTENNA1 > 5")
    both(f"{GRID} -field 1,0")
    for own, theirs in pairs("*.fits"):
        assert own.header["CRVAL2"] == pytest.approx(theirs.header["CRVAL2"], abs=1e-9)
        assert own.header["OBJECT"] == theirs.header["OBJECT"] == "b"


@needs_wsclean
@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_a_shifted_image_has_wscleans_pixels_and_its_model_is_predicted(both, capsys):
    line = f"{GRID} -weight natural -shift 12h00m03s 34d05m10.3s"
    both(f"{line} -niter 20 -mgain 0.8")
    ((own, theirs),) = pairs("*dirty.fits")
    assert np.abs(own.data - theirs.data).max() < 1e-3 * theirs.data.max()
    places = [WCS(each.header).celestial.pixel_to_world(5, 60) for each in (own, theirs)]
    assert places[0].separation(places[1]).arcsec < 0.05
    data, model = (column(".", name)[..., [0, 3]].mean(axis=2) for name in ("DATA", "MODEL_DATA"))
    assert np.std(data - model) < 0.05 * np.std(data)
    assert run(["-predict", "-shift", "12h00m04s", "34d05m10s", "a.ms"], dispatch) == 2
    assert "-shift is" in capsys.readouterr().err


@needs_wsclean
def test_wscleans_model_far_from_the_phase_centre_is_predicted(both):
    shift = "-interval 0 3 -shift 12h04m01s 33d10m00s"
    both(f"{GRID} {shift}")
    header = fits.getheader("../theirs/wsclean-dirty.fits")
    header["BUNIT"] = "JY/PIXEL"
    model = np.zeros((1, 1, 64, 64), "f4")
    model[..., [3, 50], [60, 20]] = 1, 2
    for folder in (".", "../theirs"):
        fits.writeto(f"{folder}/wsclean-model.fits", model, header)
    both(f"-predict {shift}")
    assert snr_db(column("../theirs").view("f4"), column(".").view("f4")) > 60


@needs_wsclean
@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_restoring_is_wscleans(both):
    both(f"{GRID} -make-psf -shift 12h00m03s 34d05m10.3s")
    model = np.zeros((1, 1, 64, 64), "f4")
    # WSClean wraps around the edges, and moves a list's components onto the pixels.
    model[..., [30, 20, 41], [30, 25, 40]] = 1, -2, 3
    header = fits.getheader("../theirs/wsclean-dirty.fits")
    places = WCS(header).celestial.pixel_to_world([20, 34], [44, 31])
    first, second = (each.replace(" ", ",") for each in places.to_string("hmsdms", precision=5))
    for folder in (".", "../theirs"):
        shutil.copy("../theirs/wsclean-dirty.fits", f"{folder}/r.fits")
        fits.writeto(f"{folder}/m.fits", model, header)
        Path(folder, "s.txt").write_text(
            "Format = Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, ReferenceFrequency,"
            " MajorAxis, MinorAxis, Orientation\n"
            f"a,POINT,{first},2,[-2.5,0.4],true,1e9,,,\n"
            f"b,GAUSSIAN,{second},9,[-4],false,1e9,40,15,25.0\n"
        )
    both("-restore r.fits m.fits 1-out.fits")
    both("-beam-shape 30 15 70 -restore r.fits m.fits 2-out.fits")
    both("-beam-shape 30 15 70 -restore-list r.fits s.txt 3-out.fits")
    for own, theirs in pairs("*-out.fits"):
        assert np.abs(own.data - theirs.data).max() < 1e-3 * theirs.data.max()
        for key in ("CRPIX1", "CRVAL2", "CRVAL3", "BMAJ", "BMIN", "BPA"):
            assert own.header[key] == pytest.approx(theirs.header[key])


def test_the_model_keeps_within_the_border_and_the_horizon(ours):
    ours("-size 64 48 -scale 4asec -niter 9 -clean-border 36 -horizon-mask 89.99 a.ms")
    rows, columns = np.nonzero(fits.getdata("wsclean-model.fits")[0, 0])
    # WSClean's borders are 17 and 23 pixels, and the horizon is 9 from the centre.
    assert (rows.min(), rows.max()) == (17, 30)
    assert 23 <= columns.min() < columns.max() <= 40
    assert 8 < np.hypot(rows - 24, columns - 32).max() <= 9


def test_facets_are_taken_only_if_they_cover_the_image(ours):
    halves = [f"polygon(180,34,{ra},34,{ra},34.2,180,34.2)\n" for ra in (179.9, 180.1)]
    Path("f.reg").write_text("fk5\npoint(180,34)\n" + "".join(halves))
    ours(f"{GRID} -facet-regions f.reg a.ms")
    Path("wsclean-image.fits").rename("wsclean-model.fits")
    Path("f.reg").write_text("fk5\n" + halves[0])
    for line in (GRID, "-predict"):
        assert "-facet-regions that" in ours(f"{line} -facet-regions f.reg a.ms", code=2).err


@needs_wsclean
@pytest.mark.slow
def test_predicting_reads_wscleans_files_and_keeps_the_other_parameters(both):
    line = f"{GRID} -channels-out 2 -intervals-out 2"
    both(f"{line} -pol IQUV -niter 30 -no-dirty")
    assert column(".") is None
    for path in Path("../theirs").glob("*-model.fits"):
        shutil.copy(path, ".")
    both(f"{line} -pol IQUV -predict")
    assert snr_db(column("../theirs").view("f4"), column(".").view("f4")) > 60
    for pol in "QI":
        for folder in (".", "../theirs"):
            shutil.copy("wsclean-t0000-0000-U-model.fits", f"{folder}/one-model.fits")
            fits.setval(f"{folder}/one-model.fits", "CRVAL4", value=1.0 + (pol == "Q"))
        both(f"{GRID} -pol {pol} -predict -name one -interval 2 7 -channel-range 4 16")
        assert snr_db(column("../theirs").view("f4"), column(".").view("f4")) > 60


@pytest.mark.slow
def test_the_equivalent_command_gives_the_same_images(ours):
    line = f"{GRID} -niter 9 -channels-out 2 -join-channels -beam-shape 10 20 0 -name w a.ms"
    (equivalent,) = re.findall("Equivalent: pfb-faceted (.*)", ours(line).out)
    assert run([*shlex.split(equivalent), "--output-filename", "native"]) == 0
    for kind in ("image", "model", "dirty"):
        images = (fits.getdata(f"{name}-MFS-{kind}.fits") for name in ("w", "native"))
        np.testing.assert_array_equal(*images)
    header = fits.getheader("w-0001-image.fits")
    assert (3600 * header["BMAJ"], header["BPA"]) == pytest.approx((20, 90))
    assert run(["report", "--run", "w"]) == 0
    assert '"name": "c1"' in Path("w.html").read_text()
    ours(line.replace("-name w", "-name native"))
    assert not list(Path().glob("native-cube-*"))


def test_the_list_and_the_column_hold_the_whole_model(ours):
    ours(f"{GRID} -niter 9 -mgain 0.8 -channels-out 4 -join-channels -save-source-list a.ms")
    listed = "predict --ms a.ms --model wsclean-sources.txt --model-column LISTED"
    assert run(listed.split()) == 0
    data, model, of_list = (
        column(".", name)[..., [0, 3]].mean(axis=2) for name in ("DATA", "MODEL_DATA", "LISTED")
    )
    assert "\nd1," in Path("wsclean-sources.txt").read_text()
    noise = np.linalg.norm(data - model)
    assert noise < 0.02 * np.linalg.norm(data)
    assert np.linalg.norm(data - of_list) < 1.05 * noise
    ours(f"{GRID} -subtract-model -weight natural -name left a.ms")
    assert np.abs(fits.getdata("left-image.fits")).max() < 0.01 * np.abs(data).mean()


def test_continuing_keeps_the_model_outside_a_new_mask_and_other_files(ours):
    ours(f"{GRID} -niter 9 a.ms")
    before = fits.getdata("wsclean-model.fits")
    fits.writeto("mask.fits", np.pad(np.ones((4, 4)), (0, 60)))
    ours(f"{GRID} -niter 9 -continue -fits-mask mask.fits a.ms")
    assert fits.getdata("wsclean-model.fits").sum() == pytest.approx(before.sum(), rel=0.02)
    kept = {path: path.read_bytes() for path in Path().glob("wsclean-*") if "psf" not in path.name}
    assert not ours(f"{GRID} -quiet -make-psf-only -weight natural a.ms").out
    assert kept == {path: path.read_bytes() for path in kept}


def test_a_flagged_interval_is_blank(ours):
    tables.taql("update a.ms set FLAG=T where TIME <= (select gmin(TIME) from a.ms)[0]")
    assert "Interval 0" in ours(f"{GRID} -interval 0 2 -intervals-out 2 a.ms").err
    assert {path.name for path in Path().glob("*.fits")} == {
        f"wsclean-t000{number}-{kind}.fits" for number in (0, 1) for kind in ("dirty", "image")
    }
    assert np.isnan(fits.getdata("wsclean-t0000-image.fits")).all()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (
            f"{GRID} -apply-facet-solutions a.h5 amp,phase -apply-facet-beam a.ms",
            "-apply-facet-beam",
        ),
        (
            f"{GRID} -facet-regions f.reg -apply-facet-solutions a b a.ms",
            "s -apply-facet-solutions;",
        ),
        (f"{GRID} -apply-primary-beam a.ms", "-apply-primary-beam"),
        (f"{GRID} -pol xx,zz a.ms", "-pol cannot"),
        (f"{GRID} -pol rr a.ms", "no RR"),
        (f"{GRID} -pol xx,xy a.ms", "add both"),
        (f"{GRID} -spectral-correction 1e9 1,-1 a.ms", "-spectral-correction"),
        (f"{GRID} -shift here there a.ms", "-shift cannot"),
        (f"{GRID} -niter 5 -clean-border 60 a.ms", "-clean-border cannot"),
        ("-restore r.fits m.fits i.fits", "r.fits"),
        ("-restore-list r.fits s.txt .", "is a folder"),
        (f"{GRID} -multi-scale a.ms", "nearest is -multiscale"),
        (f"{GRID} a.ms -niter 5", "flags first"),
        (f"{GRID} -field 4 a.ms", "give -field one of"),
        (f"{GRID} -channel-range 4 99 a.ms", "16 channels"),
        (f"{GRID} -continue -niter 5 a.ms", "wsclean-model.fits does not exist"),
        (f"{GRID} -niter 5 -mgain 0.8 -model-column DATA a.ms", "also read"),
        (f"{GRID} -weight briggs a.ms", "no Measurement Set"),
        ("-predict -channels-out 2 a.ms", "wsclean-0000-model.fits"),
        ("-scale 1asec a.ms", "-size"),
        ("-size 64", "lacks a value"),
    ],
)
def test_what_we_lack_is_refused_by_name(line, words, ours):
    (message,) = ours(line, code=2).err.splitlines()
    assert words in message
    assert [path.name for path in Path().iterdir()] == ["a.ms"]


@needs_wsclean
def test_every_flag_of_the_installed_wsclean_is_in_the_table():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    text = subprocess.run(
        ["wsclean", "-help"], env=environment, capture_output=True, text=True
    ).stdout
    usages = re.findall(r"^-([a-z-]+)((?: <[^>]*>)*)", text, re.MULTILINE)
    assert len(usages) > 100
    for name, values in usages:
        assert not values or values.count(" <") == len(FLAGS[name].values), name
        assert name in FLAGS


@needs_wsclean
def test_older_spellings_mean_what_they_do_to_wsclean(both):
    out = both(
        f"{GRID} -datacolumn DATA -channelsout 2 -channelrange 1 9 -joinchannels -nomfsweighting"
        " -intervalsout 2 -absmem 8 -superweight 2 -beamsize 0.005degrees -rms-background"
        " -gkernelsize 7 -tempdir . -make-psf"
    ).out
    check_images("*.fits")
    assert " -local-rms -kernel-size\n" in out
    assert fits.getval("wsclean-t0001-MFS-image.fits", "BMAJ") == pytest.approx(0.005)


def test_the_help_is_quick_and_names_every_flag():
    code = "from pfb_faceted.cli.wsclean import *; import sys; dispatch([]); print(*sys.modules)"
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert {f"-{name}" for name in FLAGS} <= set(out.split())
    assert "numpy" not in out.split()


def test_the_manuals_tables_are_current():
    page = (ROOT / "docs/wsclean.md").read_text()
    assert page == with_tables(page), "run `make docs`"
    assert all(f"`-{name}" in page for name in FLAGS)


def test_wscleans_flags_are_answered_with_ours(refusal):
    assert "--nx, --ny" in refusal("hypersara", "--ms", "a.ms", "-size", 64, 64)
    assert "--nband" in refusal("dirty", "--channels-out", 4)
    assert "not needed" in refusal("sara", "-multiscale")
    assert "--cell-size" in refusal("-scale", "1asec")
    assert "WSClean" not in refusal("report", "--pol", "I")
