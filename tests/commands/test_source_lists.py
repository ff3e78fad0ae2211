"""WSClean's source lists, as the model of `predict` and as --initial-model."""

import os
import subprocess
from collections import namedtuple

import numpy as np
import pytest
from astropy.coordinates import Angle, SkyCoord
from casacore import tables
from conftest import SHARED, needs_wsclean
from gains import simulated_set
from observations import CELL, FREQUENCY, SIZE, Fields, observe, write_set
from oracles import ARCSEC, LIGHT_SPEED, gaussian, predict
from thread_ranks import finish, launch, needs_mpi

from pfb_faceted import SaraSettings
from pfb_faceted.core.column_storage import ColumnStorage
from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.errors import InputError
from pfb_faceted.io.images.source_list import checksum_of, is_source_list, read_source_list
from pfb_faceted.operators.measurement import direct_sum
from pfb_faceted.pipeline import model_visibilities
from pfb_faceted.pipeline.resuming import identity_of
from pfb_faceted.pipeline.start_and_mask import start_and_mask_of
from pfb_faceted.planning.plan import make_plan

REAL = SHARED / "data/sky_models/lofar_sector_1-sources-pb.txt"
FORMAT = (
    "Format = Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, ReferenceFrequency='1.2e9',"
    " MajorAxis, MinorAxis, Orientation"
)
CENTRE = (1.0, 0.6)
# Radians, Jy and Hz; the shape is in arcseconds and degrees.
Source = namedtuple("Source", "ra dec flux terms is_log f0 shape", defaults=((), False, None, None))
NEAR = [
    Source(1.0002, 0.6001, 1.0, (-0.7,), True),
    Source(0.9999, 0.5998, -0.3, (0.2, -0.4), False, 1.1e9),
    Source(1.0001, 0.5999, 2.0, (-0.5,), True, None, (30, 12, 25)),
]
SKY = [
    *NEAR,
    Source(1.3, -0.005, 0.7, (-0.8, 0.9, 2.0), True, 1.4e9, (25, 9, 110)),
    Source(4.0, -0.9, 0.5),
]


def write_list(path, sources, is_absolute=True):
    lines = [FORMAT + ", OrientationIsAbsolute='true'" * is_absolute]
    for number, each in enumerate(sources):
        ra = Angle(each.ra, "rad").to_string("hourangle", sep=":", precision=10)
        dec = Angle(each.dec, "rad").to_string("deg", sep=".", precision=10, pad=True)
        kind = "GAUSSIAN" if each.shape else "POINT"
        spectrum = [each.flux, list(each.terms), str(each.is_log).lower(), each.f0 or ""]
        cells = [f"s{number}", kind, ra, dec, *spectrum, *(each.shape or [""] * 3)]
        lines.append(",".join(map(str, cells)))
    path.write_text("\n".join(lines) + "\n")
    return path


def cosines(ra, dec, centre):
    gap = ra - centre[0]
    sine, cosine = np.sin(centre[1]), np.cos(centre[1])
    north = np.sin(dec) * cosine - np.cos(dec) * sine * np.cos(gap)
    n = np.sin(dec) * sine + np.cos(dec) * cosine * np.cos(gap)
    return np.array([np.cos(dec) * np.sin(gap), north, n])


def flux_of(source, frequency):
    ratio = frequency / (source.f0 or 1.2e9)
    variable = np.log10(ratio) if source.is_log else ratio - 1
    total = sum((term * variable**k for k, term in enumerate(source.terms, 1)), 0 * ratio)
    return source.flux * 10**total if source.is_log else source.flux + total


def summed(sources, uvw, centre=CENTRE, beam=lambda *_: 1):
    """Return (row, channel, 1) visibilities, with each Gaussian as points on the sphere."""
    values = np.zeros((len(uvw), len(FREQUENCY)), complex)
    for each in sources:
        points = np.array([[each.ra], [each.dec]])
        shares = np.ones(1)
        if each.shape:
            nodes, weights = np.polynomial.hermite_e.hermegauss(24)
            major, minor = np.array(each.shape[:2]) * ARCSEC / np.sqrt(8 * np.log(2))
            steps = (major * nodes[:, None] + 1j * minor * nodes).ravel()
            angles = np.angle(steps) + np.radians(each.shape[2])
            moved = SkyCoord(each.ra, each.dec, unit="rad").directional_offset_by(
                Angle(angles, "rad"), Angle(np.abs(steps), "rad")
            )
            points = moved.ra.rad, moved.dec.rad
            shares = np.outer(weights, weights).ravel() / weights.sum() ** 2
        delays = uvw @ (cosines(*points, centre) - [[0], [0], [1]])
        terms = np.exp(2j * np.pi * delays[:, None] * FREQUENCY[:, None] / LIGHT_SPEED)
        gain = beam(*cosines(each.ra, each.dec, centre))
        values += gain * flux_of(each, FREQUENCY) * (terms @ shares)
    return values[..., None]


def cells(path, column="MODEL_DATA"):
    with tables.table(str(path), ack=False) as table:
        return table.getcol(column)


def error(ours, theirs):
    relative = np.abs(ours - theirs).max() / np.abs(theirs).max()
    print(f"Largest error over the peak: {relative:.2g}")
    return relative


@pytest.fixture(scope="module")
def rows():
    return observe(antennas=6, times=8)


@pytest.fixture
def ms(rows, tmp_path):
    return write_set(tmp_path / "a.ms", rows)


@pytest.fixture
def model(tmp_path):
    return write_list(tmp_path / "a-sources.txt", SKY)


def test_predict_is_the_direct_sum_in_blocks_and_on_disk(rows, ms, model, command, monkeypatch):
    monkeypatch.setattr(direct_sum, "_MOST_COMPONENTS", 2)
    monkeypatch.setattr(direct_sum, "_TERMS", 32)
    monkeypatch.setattr(model_visibilities, "_MOST_IN_MEMORY", 0)
    monkeypatch.setattr(ColumnStorage, "batch", 300)
    command("predict", "--ms", ms, "--model", model, "--nthreads", 2)
    assert error(cells(ms), summed(SKY, rows["UVW"])) < 1e-4


@pytest.mark.parametrize("has_beam", [False, True])
def test_each_field_sees_the_list_from_its_own_centre(has_beam, rows, model, command, tmp_path):
    def beam(east, north, n):
        width = 1.13 * LIGHT_SPEED / FREQUENCY / 250
        return (n > 0) * 16 ** -((np.hypot(east, north) / width) ** 2) if has_beam else 1

    centres = [CENTRE, (1.0004, 0.6002)]
    field = np.arange(len(rows["UVW"])) % 2
    fields = Fields(["a", "b"], centres)
    ms = write_set(tmp_path / "a.ms", rows.change(FIELD_ID=field), fields=fields)
    options = ["--beam", "gaussian"] * has_beam
    command("predict", "--ms", ms, "--model", model, "--fields", "0,1", *options)
    for number, centre in enumerate(centres):
        wanted = summed(SKY, rows["UVW"][field == number], centre, beam)
        assert error(cells(ms)[field == number], wanted) < 1e-4


def test_a_selection_is_subtracted_once(rows, ms, model, command):
    line = ["predict", "--ms", ms, "--model", model, "--mode", "subtract", "--overwrite"]
    line += ["--model-column", "DATA", "--scans", "2~3", "--freq-range", "1.05GHz", "1.35GHz"]
    command(*line)
    assert "not made twice" in command(*line, "--interpolate").err
    wanted = rows["DATA"].copy()
    chosen = np.isin(rows["SCAN_NUMBER"], (2, 3))
    wanted[chosen, 1:4] -= summed(SKY, rows["UVW"][chosen])[:, 1:4]
    assert error(cells(ms, "DATA"), wanted) < 1e-4
    write_list(model, NEAR)
    assert "not made twice" not in command(*line).err


@needs_mpi
def test_ranks_share_the_sets(rows, model, tmp_path):
    parts = [rows.take(slice(first, None, 2)) for first in (0, 1)]
    paths = [write_set(tmp_path / f"{n}.ms", part) for n, part in enumerate(parts)]
    finish(launch(2, "predict", "--ms", paths[0], "--ms", paths[1], "--model", model))
    for path, part in zip(paths, parts, strict=True):
        assert error(cells(path), summed(SKY, part["UVW"])) < 1e-4


def test_africanus_predicts_the_same(rows, ms, command, tmp_path):
    from africanus.model.wsclean.file_model import load
    from africanus.model.wsclean.spec_model import log_spectral_model, ordinary_spectral_model
    from africanus.rime.wsclean_predict import wsclean_predict_main

    model = write_list(
        tmp_path / "a.txt", [*NEAR, SKY[3]._replace(terms=(-0.8,))], is_absolute=False
    )
    theirs = dict(load(str(model)))
    terms = np.array([[*each, 0][:2] for each in theirs["SpectralIndex"]])
    spectral = np.array(theirs["I"]), terms, None, np.array(theirs["ReferenceFrequency"]), FREQUENCY
    is_log = np.array(theirs["LogarithmicSI"])[:, None]
    flux = np.where(is_log, log_spectral_model(*spectral), ordinary_spectral_model(*spectral))
    lm = cosines(np.array(theirs["Ra"]), np.array(theirs["Dec"]), CENTRE)[:2].T
    shape = np.transpose([theirs[name] for name in ("MajorAxis", "MinorAxis", "Orientation")])
    # Uncompiled, since compiling it takes longer than all these tests.
    arguments = rows["UVW"], lm, theirs["Type"], shape, FREQUENCY, flux, complex
    command("predict", "--ms", ms, "--model", model)
    assert error(cells(ms), wsclean_predict_main.py_func(*arguments)) < 1e-4


@needs_wsclean
@pytest.mark.parametrize(
    ("options", "mark", "tolerance"),
    [
        ("-fit-spectral-pol 3", "false", 1e-4),
        ("-fit-spectral-log-pol 3", "true", 1e-4),
        # WSClean predicts from pixels, on which its Gaussians are cut off.
        ("-fit-spectral-pol 2 -multiscale -multiscale-scales 0,8,16", "GAUSSIAN", 3e-3),
    ],
)
def test_wsclean_predicts_the_same_from_its_own_list(options, mark, tolerance, command, tmp_path):
    ms = simulated_set(
        tmp_path, array="vla-d", freq_range=(6e7, 8e7), cell_size=280, dec=-0.3, ntime=4
    )
    line = (
        "wsclean -j 1 -size 96 96 -scale 280asec -niter 30 -mgain 0.9 -channels-out 4"
        " -join-channels -save-source-list -use-wgridder -wgridder-accuracy 1e-6"
        f" -no-small-inversion -reorder {options}"
    )
    words = [*line.split(), "-name", tmp_path / "run", ms]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    subprocess.run(words, check=True, capture_output=True, env=environment)
    model = tmp_path / "run-sources.txt"
    assert mark in model.read_text()
    command("predict", "--ms", ms, "--model", model, "--model-column", "OURS")
    assert error(cells(ms, "OURS"), cells(ms)) < tolerance


@pytest.mark.skipif(not REAL.exists(), reason=f"{REAL} is absent")
def test_a_real_list_is_read_as_africanus_reads_it():
    from africanus.model.wsclean.file_model import load

    theirs = dict(load(str(REAL)))
    ours = read_source_list(str(REAL))
    assert ours.name.tolist() == theirs["Name"]
    assert ours.is_gaussian.tolist() == [kind == "GAUSSIAN" for kind in theirs["Type"]]
    for values, wanted in [
        (ours.ra, np.mod(theirs["Ra"], 2 * np.pi)),
        (ours.dec, theirs["Dec"]),
        (ours.flux, theirs["I"]),
        (ours.spectral_terms, theirs["SpectralIndex"]),
        (ours.is_logarithmic, theirs["LogarithmicSI"]),
        (ours.reference_frequency, theirs["ReferenceFrequency"]),
        (ours.major, theirs["MajorAxis"]),
    ]:
        assert np.allclose(values, wanted, 1e-14, 0)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_list_is_read_however_it_was_saved(encoding, model):
    wanted = checksum_of(read_source_list(str(model)))
    saved = model.with_name("list")
    text = "# Café\n\n" + model.read_text().replace(",", " , ").replace("\n", "\r\n\r\n#\r\n")
    saved.write_bytes(text.encode(encoding))
    assert is_source_list(str(saved))
    assert checksum_of(read_source_list(str(saved))) == wanted


def test_columns_come_in_any_order_and_lists_may_be_joined(model):
    model.write_text(
        "format = dec, RA, SpectralIndex='[-1, 0]', I, ReferenceFrequency, Type='POINT'\n"
        "-00.30.00,-00:04:00,,2,1e9\n"
        "# (Name, Type, Patch, Ra, Dec, I) = format\n"
        ", , north, 01:00:00, +10.00.00\n"
        "a, point, north, 1h30m00s, -00d15m00s, 3\n"
    )
    sources = read_source_list(str(model))
    assert np.allclose(np.degrees([sources.ra, sources.dec]), [[359, 22.5], [-0.5, -0.25]])
    assert np.allclose(sources.flux_at(np.array([2e9])), [[1, 3]])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("a,DISK,1:0:0,1.0.0,1,[],true,,,,", "Type is 'DISK'"),
        ("a,POINT,15.2,1.0.0,1,[],true,,,,", "Ra is '15.2'"),
        ("a,POINT,1:61:0,1.0.0,1,[],true,,,,", "Ra is"),
        ("a,POINT,1:0:0,91.0.0,1,[],true,,,,", "Dec is"),
        ("a,POINT,1:0:0,1.0.0,nan,[],true,,,,", "I is 'nan'"),
        ("a,POINT,1:0:0,1.0.0,1,[1,true,,,,", "SpectralIndex is"),
        ("a,POINT,1:0:0,1.0.0,1,[1],maybe,,,,", "true or false"),
        ("a,POINT,1:0:0,1.0.0,1,[1],true,1400,,,", "in Hz"),
        ("a,GAUSSIAN,1:0:0,1.0.0,1,[],true,,,,", "MajorAxis is missing"),
        ("a,POINT,1:0:0,1.0.0", "I is missing"),
        ("a,POINT,1:0:0,1.0.0,1,-0.7,0.1,true,1e9,1,1,0", "more fields"),
        ("a,POINT,1.5,0.5,1", "add rad or deg"),
        ("a,POINT,1:30.5,1.0.0,1", "Ra is"),
        ("Format = Type, Ra, Dec", "no column I"),
        ("Format = Type, Ra, Dec, I, Spectrum", "'Spectrum' is unknown"),
    ],
)
def test_a_fault_is_named_with_its_line(line, cause, model):
    model.write_text(f"{FORMAT}\n\n{line}\n")
    with pytest.raises(InputError, match=f"line 3: .*{cause}"):
        read_source_list(str(model))


def test_a_bad_list_changes_nothing(ms, model, refusal):
    write_list(model, [Source(1, 0.6, 1, (9e3,), True)])
    assert "s0 overflows" in refusal("predict", "--ms", ms, "--model", model)
    model.write_text("a,POINT,1:0:0,1.0.0,1\n")
    assert "line 1: no format line" in refusal("predict", "--ms", ms, "--model", model)


def start_of(ms, model, sources):
    write_list(model, sources)
    grid = {"nx": SIZE, "cell_size": CELL, "nband": 6}
    settings = SaraSettings(ms=ms, output_filename="unused", initial_model=model, **grid)
    plan = make_plan(settings, SerialCommunicator())
    start_and_mask = start_and_mask_of(settings, plan)
    assert identity_of("sara", settings, plan, start_and_mask)["initial_model"] == str(model)
    return start_and_mask.start


def test_an_initial_model_keeps_the_flux_inside(ms, model, caplog):
    inside = [NEAR[0], NEAR[2], Source(1.0, 0.6003, 0.5, shape=(9, 0.1, 40))]
    antipode = Source(1 + np.pi, -0.6, 5)
    start = start_of(ms, model, [*inside, *SKY[3:], antipode])
    assert sum("3 of the 6 components" in line for line in caplog.messages) == 1
    for band, frequency in enumerate(FREQUENCY):
        assert start(band).sum() == pytest.approx(sum(flux_of(s, frequency) for s in inside), 1e-5)
    with pytest.raises(InputError, match="No flux"):
        start_of(ms, model, SKY[3:])


def test_an_initial_model_has_the_lists_shapes_and_places(rows, ms, model):
    plane = start_of(ms, model, [Source(*CENTRE, 1, shape=(30, 12, 25))])(0)
    wanted = gaussian(SIZE, 30 / CELL, 12 / CELL, 25)
    assert error(plane, wanted / wanted.sum()) < 1e-4
    plane = start_of(ms, model, NEAR[::2])(0)
    ours = predict(plane, rows["UVW"] * FREQUENCY[0] / LIGHT_SPEED, CELL * ARCSEC)
    assert error(ours, summed(NEAR[::2], rows["UVW"])[:, 0, 0]) < 0.05


def test_negative_components_are_cancelled_in_an_initial_model(ms, model):
    plane = start_of(ms, model, [Source(*CENTRE, 1), Source(1.0, 0.60001, -0.25)])(0)
    assert plane.min() == 0
    assert plane.sum() == pytest.approx(0.75, 0.03)
