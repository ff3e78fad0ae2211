"""Sets in awkward forms give the clean set's images, and a selection reads what it names."""

import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from casacore import tables
from observations import CELL, FREQUENCY, GRID, SIZE, Fields, moved, observe, write_set
from oracles import ARCSEC, LIGHT_SPEED, cube_of, dirty_pixels, snr_db, stokes_i

from pfb_faceted.io.ms import measurement_set

NATURAL = (*GRID, "--weighting", "natural")


@pytest.fixture
def image(command):
    def dirty(*paths, options=("--nband", 3)):
        sets = [word for path in paths for word in ("--ms", path)]
        return cube_of(command("dirty", *sets, *NATURAL, *options).prefix, "dirty")

    return dirty


def assert_same(ours, expected):
    np.testing.assert_allclose(ours, expected, atol=2e-5 * np.abs(expected).max())


def with_correlations(rows, names):
    """Spread the two hands over `names`, with flagged nonsense in the cross hands."""
    hand = [{"RR": 0, "XX": 0, "LL": 1, "YY": 1}.get(name) for name in names]
    columns = {
        key: np.stack(
            [
                rows[key][..., h] if h is not None else np.full(rows[key].shape[:-1], junk)
                for h in hand
            ],
            -1,
        )
        for key, junk in (("DATA", np.nan), ("FLAG", True), ("WEIGHT", 0.0))
    }
    return replace(rows.change(**columns), correlations=names)


def stokes_i_alone(rows):
    columns = {"DATA": rows["DATA"].mean(-1, keepdims=True), "FLAG": rows["FLAG"][..., :1]}
    return replace(rows.change(**columns, WEIGHT=2 * rows["WEIGHT"][:, :1]), correlations=("I",))


def reversed_baselines(rows):
    swapped = {"ANTENNA1": rows["ANTENNA2"], "ANTENNA2": rows["ANTENNA1"]}
    return rows.change(**swapped, UVW=-rows["UVW"], DATA=rows["DATA"].conj())


def junk_rows(rows):
    """Return further rows, of huge values, that must each be left out for its own reason."""
    junk = rows.take(slice(40))
    junk = junk.change(DATA=junk["DATA"] + 1e9)
    one_hand = np.broadcast_to([True, False], junk["FLAG"].shape)
    return [
        junk.change(ANTENNA2=junk["ANTENNA1"]),
        junk.change(FLAG_ROW=~junk["FLAG_ROW"], UVW=100 * junk["UVW"]),
        junk.change(FLAG=one_hand),
        junk.change(FLAG=~junk["FLAG"], DATA=np.nan * junk["DATA"]),
        junk.change(UVW=np.nan * junk["UVW"]),
        *(junk.change(DATA=junk["DATA"] + bad) for bad in (np.nan, np.inf)),
        *(junk.change(WEIGHT=junk["WEIGHT"] * [1, bad]) for bad in (np.nan, 0, -1, np.inf)),
    ]


FORMS = {
    "XX XY YX YY": lambda rows: [with_correlations(rows, ("XX", "XY", "YX", "YY"))],
    "XX YY XY YX": lambda rows: [with_correlations(rows, ("XX", "YY", "XY", "YX"))],
    "LL RR": lambda rows: [with_correlations(rows, ("LL", "RR"))],
    "Stokes I": lambda rows: [stokes_i_alone(rows)],
    "descending": lambda rows: [rows.take(channels=slice(None, None, -1))],
    "negative widths": lambda rows: [
        replace(rows.take(channels=slice(None, None, -1)), width=-1e8)
    ],
    "ragged windows": lambda rows: [rows.take(channels=c) for c in ([5], [0, 1, 3], [4, 2])],
    "overlapping windows": lambda rows: [rows.take(slice(700)), rows.take(slice(700, None))],
    "shuffled rows": lambda rows: [
        rows.take(np.random.default_rng(0).permutation(len(rows["UVW"])))
    ],
    "reversed baselines": lambda rows: [reversed_baselines(rows)],
    "junk": lambda rows: [rows, *junk_rows(rows)],
    "scaled weights": lambda rows: [rows.change(WEIGHT=1e4 * rows["WEIGHT"])],
    "weight spectrum": lambda rows: [
        rows.change(WEIGHT_SPECTRUM=np.ones(rows["FLAG"].shape), WEIGHT=rows["UVW"][:, :2] ** 2)
    ],
    "corrected data": lambda rows: [
        rows.change(CORRECTED_DATA=rows["DATA"], DATA=rows["DATA"] + 1)
    ],
}


@pytest.mark.parametrize("form", FORMS)
def test_awkward_form_gives_the_clean_image(form, image, clean_set, tmp_path):
    awkward = write_set(tmp_path / "awkward.ms", *FORMS[form](observe()))
    assert_same(image(awkward), image(clean_set))


@pytest.mark.parametrize("span", [(), ("--freq-range", "1.05GHz", "1.45GHz")])
def test_windows_that_alternate_row_by_row(span, image, clean_set, tmp_path):
    rows = observe()
    windows = (rows.take(channels=channels) for channels in ([0, 4, 2], [1, 3, 5]))
    path = write_set(tmp_path / "apart.ms", *windows)
    with tables.table(str(path), ack=False) as table:
        table.sort("TIME, ANTENNA1, ANTENNA2").copy(str(tmp_path / "mixed.ms"), deep=True).close()
    options = "--nband", 2, *span
    assert_same(image(tmp_path / "mixed.ms", options=options), image(clean_set, options=options))


def test_unequal_hands_and_channel_weights_match_the_direct_sum(image, tmp_path):
    rows = observe()
    weights = np.random.default_rng(0).uniform(0.1, 5, rows["FLAG"].shape)
    path = write_set(tmp_path / "weighted.ms", rows.change(WEIGHT_SPECTRUM=weights))
    pixels = np.arange(SIZE), np.arange(SIZE)[::-1]
    expected = dirty_pixels(*stokes_i(path), *pixels, (SIZE, SIZE), CELL * ARCSEC)
    assert_same(image(path, options=("--nband", 1))[0][pixels], expected)


def test_split_sets_and_small_chunks_change_nothing(image, clean_set, tmp_path, monkeypatch):
    expected, rows = image(clean_set), observe()
    monkeypatch.setattr(measurement_set, "CHUNK_BYTES", 50_000)
    parts = [
        rows.take(slice(500)),
        rows.take(slice(500, None), [0, 1]),
        rows.take(slice(500, None), slice(2, 6)),
    ]
    assert_same(
        image(*(write_set(tmp_path / f"{n}.ms", part) for n, part in enumerate(parts))), expected
    )


def test_chunks_are_bounded_in_bytes(clean_set, monkeypatch):
    monkeypatch.setattr(measurement_set, "CHUNK_BYTES", 20_000)
    ms = measurement_set.MeasurementSet(clean_set)
    chunks = list(ms.chunks(ms.groups, ["DATA", "FLAG", "UVW"], np.array([1, 2, 4]), (0.25, 0.75)))
    assert max(sum(array.nbytes for array in chunk.values()) for chunk in chunks) <= 20_000
    np.testing.assert_allclose(
        np.vstack([c["DATA"] for c in chunks]), observe()["DATA"][396:1188, [1, 2, 4]], rtol=1e-6
    )


@pytest.mark.parametrize(
    "name", ['my set\'s "é".ms', "a::b.ms", "$HOME~.ms", "slash.ms/", "[*].ms"]
)
def test_a_path_is_only_a_path(name, image, clean_set, tmp_path):
    shutil.copytree(clean_set, tmp_path / name)
    assert_same(image(f"{tmp_path}/{name}"), image(clean_set))


def test_selections_equal_a_set_that_holds_only_them(image, tmp_path):
    rows, one = observe(), ("--nband", 1)
    low, high = rows.take(channels=slice(3)), rows.take(channels=slice(3, 6))
    other = high.change(FIELD_ID=high["FIELD_ID"] + 1, DATA=high["DATA"] * 3)
    fields = Fields(["a, 'b' OR 1", "other"], [(1, 0.6), (2, 0.1)])
    whole = write_set(tmp_path / "whole.ms", low, high, other, fields=fields)
    distance = np.hypot(*rows["UVW"].T[:2])[:, None, None] * FREQUENCY[:, None] / LIGHT_SPEED
    outside = rows["FLAG"] | (distance < 1000) | (distance > 5000)
    selections = [
        (("--fields", "a, 'b' OR 1"), rows),
        (("--fields", "other"), other.change(FIELD_ID=high["FIELD_ID"])),
        (("--fields", 0, "--spws", 2), low),
        (("--fields", 0, "--scans", "1,3~4"), rows.take(rows["SCAN_NUMBER"] != 2)),
        (("--fields", 0, "--freq-range", "1.15GHz", 1.45e9), rows.take(channels=slice(2, 5))),
        (("--fields", 0, "--uv-range", 1000, "5klambda"), rows.change(FLAG=outside)),
    ]
    for index, (options, only) in enumerate(selections):
        expected = image(write_set(tmp_path / f"{index}.ms", only), options=one)
        assert_same(image(whole, options=one + options), expected)


def test_what_is_left_out_is_counted(command, tmp_path):
    rows = observe()
    path = write_set(tmp_path / "junk.ms", rows, *junk_rows(rows))
    run = command("dirty", "--ms", path, "--nx", SIZE, "--cell-size", 12)
    extent = np.abs(rows["UVW"][:, :2]).max(axis=1)[:, None] * FREQUENCY / LIGHT_SPEED
    beyond = int((extent * 12 * ARCSEC >= 0.5).sum())
    counts = {"flagged_gain": 0, "not_finite": 480, "bad_weight": 960, "beyond_grid": beyond}
    assert run.summary["left_out"] == counts | {"zero": 0}
    assert f"Left out {beyond} " in run.err
    assert "and WEIGHT of" in run.out
    advised = run.err.split("--cell-size ")[1].split()[0]
    again = command("dirty", "--ms", path, "--nx", SIZE, "--cell-size", advised)
    assert again.summary["left_out"]["beyond_grid"] == 0


def test_an_empty_set_among_several_is_skipped(command, clean_set, tmp_path):
    rows = observe()
    flagged = write_set(tmp_path / "flagged.ms", rows.change(FLAG=~rows["FLAG"]))
    run = command("dirty", "--ms", flagged, "--ms", clean_set, *GRID)
    assert "flagged.ms is fully flagged" in run.err
    assert run.summary["plan"]["samples"] == rows["FLAG"][..., 0].size


HOLDER = """
import sys
from casacore import tables
table = tables.table(sys.argv[1], readonly=False, lockoptions="permanent", ack=False)
print("locked", flush=True)
sys.stdin.read()
"""


def test_a_locked_set_is_read_and_left_untouched(image, clean_set, tmp_path):
    path = shutil.copytree(clean_set, tmp_path / "locked.ms")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, path], **pipes) as holder:
        holder.stdout.readline()
        assert_same(image(path), image(clean_set))


def test_a_read_only_set_is_left_untouched(image, clean_set, tmp_path):
    path = shutil.copytree(clean_set, tmp_path / "fixed.ms")
    files = [file for file in path.rglob("*") if file.is_file()]
    for file in files:
        file.chmod(0o444)
    before = [file.read_bytes() for file in files]
    assert_same(image(path), image(clean_set))
    assert [file.read_bytes() for file in files] == before


@pytest.mark.each_cpu_level
def test_dysco_columns_are_read(image, clean_set, tmp_path):
    path = shutil.copytree(clean_set, tmp_path / "dysco.ms")
    column = tables.makearrcoldesc(
        "CORRECTED_DATA", 0j, shape=[6, 2], valuetype="complex", options=5
    )
    spec = {"dataBitCount": 16, "weightBitCount": 12, "distribution": "Uniform"}
    spec |= {"normalization": "Row", "studentTNu": 0.0, "distributionTruncation": 2.5}
    with tables.table(str(path), readonly=False, ack=False) as table:
        table.addcols(column, {"TYPE": "DyscoStMan", "NAME": "dysco", "SPEC": spec})
        table.putcol("CORRECTED_DATA", 2 * table.getcol("DATA"))
    assert snr_db(2 * image(clean_set), image(path)) > 70


def test_a_few_huge_values_are_named_by_their_set(command, clean_set, tmp_path):
    rows = observe()
    rows["DATA"][[3, 400, 900], 2] = 1e4
    path = write_set(tmp_path / "rfi.ms", rows)
    (line,) = command("dirty", "--ms", clean_set, "--ms", path, *GRID).err.splitlines()
    assert "rfi.ms has 3 unflagged values" in line


OLD, NEW = (1.0, 0.6), (1.0 + 20 * ARCSEC, 0.6 - 12 * ARCSEC)


def test_sets_with_other_phase_centres_are_rephased(image, clean_set, tmp_path):
    rows = observe()
    first = write_set(tmp_path / "a.ms", rows.take(slice(500)))
    other = moved(rows.take(slice(500, None)), OLD, NEW)
    second = write_set(tmp_path / "b.ms", other, fields=Fields(centres=[NEW]))
    assert_same(image(first, second), image(clean_set))


@pytest.mark.parametrize("words", [np.degrees(OLD), ("03h49m10.987084s", "+34.22.38.88375")])
def test_a_chosen_phase_centre(words, image, clean_set, tmp_path):
    away = write_set(tmp_path / "a.ms", moved(observe(), OLD, NEW), fields=Fields(centres=[NEW]))
    assert_same(image(away, options=("--nband", 3, "--phase-centre", *words)), image(clean_set))


def test_a_set_in_another_frame_is_rephased(image, clean_set, tmp_path):
    """The same rows in B1950, whose north is turned against that of J2000."""
    from astropy.coordinates import SkyCoord

    here = SkyCoord(*OLD, unit="rad", frame="fk5")
    north = SkyCoord(OLD[0], OLD[1] + 1e-5, unit="rad", frame="fk5")
    angle, rows = here.fk4.position_angle(north.fk4).rad, observe()
    turn = np.array(
        [[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]]
    )
    fields = Fields(centres=[(here.fk4.ra.rad, here.fk4.dec.rad)], frame="B1950")
    other = write_set(tmp_path / "a.ms", rows.change(UVW=rows["UVW"] @ turn), fields=fields)
    assert_same(image(clean_set, other), image(clean_set))


def test_band_edges(command, image, tmp_path, clean_set):
    edges = "1.05GHz,1.12GHz,1.15 GHz,1.45e9"
    run = command("dirty", "--ms", clean_set, *NATURAL, "--band-edges", edges)
    assert [band["frequency"] for band in run.summary["bands"]] == pytest.approx(
        [1.1e9, 1.135e9, 1.3e9]
    )
    assert np.isnan(cube_of(run.prefix, "dirty")[1]).all()
    only = write_set(tmp_path / "a.ms", observe().take(channels=slice(2, 5)))
    assert_same(cube_of(run.prefix, "dirty")[2:], image(only, options=("--nband", 1)))


@pytest.mark.parametrize(
    "shape", [(slice(1), slice(None)), (slice(None), slice(1)), (slice(1), slice(1))]
)
def test_one_row_or_one_channel(shape, image, tmp_path):
    path = write_set(tmp_path / "a.ms", observe().take(*shape))
    pixels = np.arange(SIZE), np.arange(SIZE)[::-1]
    expected = dirty_pixels(*stokes_i(path), *pixels, (SIZE, SIZE), CELL * ARCSEC)
    assert_same(image(path, options=("--nband", 1))[0][pixels], expected)


@pytest.mark.skipif(not shutil.which("fitsverify"), reason="fitsverify is not installed")
def test_all_the_awkward_forms_at_once_give_the_clean_model(command, clean_set, tmp_path):
    rows = observe()
    rows = rows.change(DATA=1e-6 * rows["DATA"], WEIGHT=1e4 * rows["WEIGHT"])
    early, late = (rows.take(part) for part in (rows["SCAN_NUMBER"] < 3, rows["SCAN_NUMBER"] > 2))
    early = early.take(np.random.default_rng(0).permutation(len(early["UVW"])))
    windows = [
        replace(
            with_correlations(early.take(channels=[5, 4, 3]), ("XX", "YY", "XY", "YX")), width=-1e8
        ),
        stokes_i_alone(reversed_baselines(early.take(channels=[0]))),
        with_correlations(early.take(channels=[2, 1]), ("LL", "RR")),
        *junk_rows(early),
    ]
    late = moved(late, OLD, NEW)
    late = late.change(CORRECTED_DATA=late["DATA"], DATA=late["DATA"] + 1)
    late = late.change(WEIGHT_SPECTRUM=np.ones(late["FLAG"].shape) * late["WEIGHT"][:, None])
    first = write_set(tmp_path / "first.ms", *windows).rename(tmp_path / "it's é::1.ms")
    second = write_set(tmp_path / "b.ms", late, fields=Fields(centres=[NEW], frame="ICRS"))
    empty = write_set(tmp_path / "c.ms", rows.change(FLAG=~rows["FLAG"]))
    sets = "--ms", empty, "--ms", f"{first}/", "--ms", second
    runs = [command("hypersara", *s, *GRID, "--nband", 3) for s in (("--ms", clean_set), sets)]
    assert snr_db(cube_of(runs[0].prefix, "model"), 1e6 * cube_of(runs[1].prefix, "model")) > 40
    files = list(runs[1].prefix.parent.glob("*.fits"))
    report = subprocess.run(["fitsverify", "-q", *files], capture_output=True, text=True).stdout
    assert report.count("verification OK") == len(files), report
