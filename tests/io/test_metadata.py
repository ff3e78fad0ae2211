"""A Measurement Set's metadata that change the answer are honoured, or named in a warning."""

import numpy as np
import pytest
import zarr
from astropy.io import fits
from casacore import tables
from observations import CELL, FREQUENCY, GRID, SIZE, observe, spectrum, write_set
from oracles import ARCSEC, LIGHT_SPEED, cube_of

NATURAL = (*GRID, "--weighting", "natural")
MIDDLE = SIZE // 2, SIZE // 2


def point(place=MIDDLE, **options):
    """Return the rows of 1 Jy at every frequency."""
    image = np.zeros((SIZE, SIZE))
    image[place] = 1
    rows = observe(image, noise=1e-3, **options)
    return rows.change(DATA=rows["DATA"] / spectrum(rows.frequency)[:, None])


def edit(path):
    return tables.table(str(path), readonly=False, ack=False)


def add_rows(path, **columns):
    with edit(path) as table:
        table.addrows(len(next(iter(columns.values()))) - table.nrows())
        for name, values in columns.items():
            table.putcol(name, values)


@pytest.fixture
def dirty(command):
    def run(path, *options):
        outcome = command("dirty", "--ms", path, *NATURAL, "--nband", 1, *options)
        outcome.peak = cube_of(outcome.prefix, "dirty")[0][MIDDLE]
        outcome.header = fits.getheader(f"{outcome.prefix}-cube-dirty.fits")
        return outcome

    return run


def test_unflagged_zeros_are_left_out(dirty, tmp_path):
    rows = point()
    rows["DATA"][:100] = 0
    rows["DATA"][100:150, 2, 1] = 0
    run = dirty(write_set(tmp_path / "a.ms", rows))
    assert run.peak == pytest.approx(1, abs=1e-3)
    assert "Left out 650 unflagged visibilities that are exactly zero" in run.err


def test_a_channel_that_averages_the_others_is_left_out(command, tmp_path):
    rows = point()
    rows["DATA"][:, np.arange(6) != 2] *= 0.02
    mean = rows.take(channels=slice(1)).change(DATA=rows["DATA"].mean(axis=1, keepdims=True))
    mean.frequency, mean.width = np.array([1.21e9]), 6e8
    path = write_set(tmp_path / "a.ms", rows, mean)
    run = command("dirty", "--ms", path, *NATURAL, "--nband", 6)
    assert cube_of(run.prefix, "dirty")[2][MIDDLE] == pytest.approx(1, abs=1e-3)
    assert "far wider than its band" in run.err


def test_one_parallel_hand_is_named(dirty, refusal, tmp_path):
    rows = point()
    single = rows.change(**{name: rows[name][..., 1:] for name in ("DATA", "FLAG", "WEIGHT")})
    single.correlations = ("YY",)
    run = dirty(write_set(tmp_path / "a.ms", single))
    assert (run.header["POLPROD"], run.header["CRVAL4"]) == ("YY", -6)
    assert "in place of Stokes I: YY" in run.err
    rows["FLAG"][..., 1] = True
    assert "LL is wholly flagged" in refusal("dirty", "--ms", write_set(tmp_path / "b.ms", rows))


def test_the_beam_of_a_rephased_set_stays_where_the_dishes_point(dirty, tmp_path):
    path = write_set(tmp_path / "a.ms", point(frequency=FREQUENCY[:1]))
    half_power = 0.5 * 1.13 * LIGHT_SPEED / FREQUENCY[0] / 250
    with edit(path / "FIELD") as table:
        table.putcell("DELAY_DIR", 0, np.array([[1.0, 0.6 - half_power]]))
    run = dirty(path, "--beam", "gaussian")
    assert cube_of(run.prefix, "beam")[0][MIDDLE] == pytest.approx(0.5, abs=1e-3)
    assert "has been rephased" in run.out


def test_each_baseline_has_the_beam_of_its_two_dishes(command, tmp_path):
    place = SIZE // 2 + 14, SIZE // 2
    rows = point(place, frequency=FREQUENCY[:1])
    diameters = np.where(np.arange(12) < 5, 350.0, 600.0)
    voltage = 4.0 ** -((14 * CELL * ARCSEC * diameters * FREQUENCY[0] / LIGHT_SPEED / 1.13) ** 2)
    rows["DATA"][...] *= (voltage[rows["ANTENNA1"]] * voltage[rows["ANTENNA2"]])[:, None, None]
    path = write_set(tmp_path / "a.ms", rows)
    add_rows(path / "ANTENNA", DISH_DIAMETER=diameters)
    run = command("hypersara", "--ms", path, *GRID, "--beam", "gaussian", "--model-column", "MODEL")
    assert run.summary["bands"][0]["flux"] == pytest.approx(1, rel=0.01)
    with tables.table(str(path), ack=False) as table:
        assert np.abs(table.getcol("MODEL") - table.getcol("DATA")).max() < 0.01


def test_meerkats_receiver_is_chosen_once(command, tmp_path):
    from katbeam import JimBeam

    path = write_set(tmp_path / "a.ms", point(frequency=[6e8, 1e9], metres=20, cell=120))
    given = "--nx", SIZE, "--cell-size", 120, "--nband", 2, "--beam", "meerkat"
    beam = cube_of(command("dirty", "--ms", path, *given).prefix, "beam")[1]
    wanted = JimBeam("MKAT-AA-UHF-JIM-2020").I(np.zeros(1), np.array([20 / 30]), 1000)
    assert beam[SIZE // 2 + 20, SIZE // 2] == pytest.approx(wanted[0], rel=1e-3)


def test_the_phase_centre_is_an_offset_from_its_ephemeris(dirty, tmp_path):
    path = write_set(tmp_path / "a.ms", point())
    with edit(path / "FIELD") as table:
        table.addcols(tables.makescacoldesc("EPHEMERIS_ID", 0))
        table.putcell("EPHEMERIS_ID", 0, 0)
        table.putcell("PHASE_DIR", 0, np.radians([[0, 0.25]]))
    assert "ephemeris that is missing" in dirty(path).err
    days = 5e9 / 86400 + np.arange(-2.0, 3)
    layout = tables.maketabdesc([tables.makescacoldesc(n, 0.0) for n in ("MJD", "RA", "DEC")])
    with tables.table(f"{path}/FIELD/EPHEM0_a.tab", layout, nrow=5, ack=False) as table:
        for name, values in (("MJD", days), ("RA", 300 + np.arange(5.0)), ("DEC", 40 + 0 * days)):
            table.putcol(name, values)
    header = dirty(path).header
    assert (header["CRVAL1"], header["CRVAL2"]) == pytest.approx((302, 40.25))


def test_gains_go_by_row_where_antennas_names_repeat(dirty, refusal, tmp_path):
    rows = point()
    gains = np.exp(2j * np.pi * np.random.default_rng(0).random(12))
    rows["DATA"][...] *= (gains[rows["ANTENNA1"]] * gains[rows["ANTENNA2"]].conj())[:, None, None]
    path = write_set(tmp_path / "a.ms", rows)
    names = [f"A{number % 9}" for number in range(12)]
    add_rows(path / "ANTENNA", NAME=names)
    store = zarr.open_group(str(tmp_path / "g.qc/G/G_0"), "w")
    store.attrs.update(FIELD_ID=0, DATA_DESC_ID=1)
    store.update(gains=np.repeat(gains.reshape(1, 1, 12, 1, 1), 2, -1), antenna=np.array(names))
    store.update(gain_flags=np.zeros((1, 1, 12, 1), "i1"), gain_time=[rows["TIME"].mean()])
    store.update(gain_freq=[1.25e9], correlation=np.array(["RR", "LL"]))
    table = "--gain-table", tmp_path / "g.qc/G"
    assert dirty(path, *table).peak == pytest.approx(1, abs=1e-3)
    store["antenna"] = np.array(names[::-1])
    assert "several antennas named A0" in refusal("dirty", "--ms", path, *table)


def test_scans_with_one_number_are_told_apart(command, tmp_path):
    rows = point()
    quarter = rows["SCAN_NUMBER"]
    rows = rows.change(
        SCAN_NUMBER=0 * quarter + 7,
        OBSERVATION_ID=(quarter == 2).astype(int),
        TIME=rows["TIME"] + 86400 * (quarter == 4) - 1200 * 6 * (quarter > 2),
    )
    run = command("hypersara", "--ms", write_set(tmp_path / "a.ms", rows), *GRID, "--nband", 1)
    blocks = run.summary["bands"][0]["blocks"]
    found = [(each["scan"], each.get("repeat", 0), each["samples"]) for each in blocks]
    assert found == [(7, 0, 66 * 12 * 6), (7, 1, 66 * 6 * 6), (7, 2, 66 * 6 * 6)]


def test_rows_without_a_weight_spectrum_use_their_weight(dirty, tmp_path):
    rows = point()
    half = len(rows["UVW"]) // 2
    rows["DATA"][:half] *= 2
    path = write_set(tmp_path / "a.ms", rows)
    with edit(path) as table:
        table.putcol("WEIGHT_SPECTRUM", np.full((half, 6, 2), 3e6, "f4"), 0, half)
    run = dirty(path)
    assert run.peak == pytest.approx((3 * 2 + 1) / 4, abs=1e-3)
    assert "WEIGHT_SPECTRUM or, where it has no cell, WEIGHT" in run.out


def test_sigma_belongs_to_data_and_weight_to_corrected_data(dirty, tmp_path):
    rows = point()
    half = len(rows["UVW"]) // 2
    rows["DATA"][:half] *= 2
    sigma = np.where(np.arange(2 * half) < half, 0.5, 1)[:, None].repeat(2, axis=1)
    path = write_set(tmp_path / "a.ms", rows.change(CORRECTED_DATA=rows["DATA"], SIGMA=sigma))
    assert dirty(path).peak == pytest.approx(1.5, abs=1e-3)
    assert dirty(path, "--data-column", "DATA").peak == pytest.approx((4 * 2 + 1) / 5, abs=1e-3)


@pytest.mark.parametrize("kind", ["reference", "multi"])
def test_tables_whose_rows_lie_elsewhere_are_read_and_predicted(kind, command, dirty, tmp_path):
    rows = point()
    path = tmp_path / "a.ms"
    if kind == "reference":
        members = [write_set(tmp_path / "whole.ms", rows)]
        with edit(members[0]) as table:
            table.query("SCAN_NUMBER > 2", name=str(path)).close()
    else:
        halves = rows.take(slice(700)), rows.take(slice(700, None))
        members = [write_set(tmp_path / f"{n}.ms", half) for n, half in enumerate(halves)]
        with tables.table(list(map(str, members)), ack=False) as table:
            table.rename(str(path))
    assert dirty(path).peak == pytest.approx(1, abs=1e-3)
    command("hypersara", "--ms", path, *GRID, "--nband", 1, "--model-column", "MODEL_DATA")
    with tables.table(str(path), ack=False) as table:
        assert np.abs(table.getcol("MODEL_DATA") - 1).max() < 0.01
    for member in members:
        with tables.table(str(member), ack=False) as table:
            assert table.getcol("MODEL_DATA").shape == table.getcol("DATA").shape


def test_units_of_the_subtables_are_honoured(dirty, tmp_path):
    path = write_set(tmp_path / "a.ms", point())
    with edit(path / "SPECTRAL_WINDOW") as table:
        for name in ("CHAN_FREQ", "CHAN_WIDTH"):
            table.putcol(name, table.getcol(name) / 1e6)
            table.putcolkeyword(name, "QuantumUnits", ["MHz"])
    assert dirty(path).header["CRVAL3"] == pytest.approx(1.25e9)


@pytest.mark.parametrize(
    ("subtable", "columns", "warning"),
    [
        ("OBSERVATION", {"TELESCOPE_NAME": ["ASKAP"]}, "FixMS"),
        ("FEED", {"BEAM_OFFSET": np.full((1, 2, 2), 0.01)}, "offsets the beam"),
        ("STATE", {"OBS_MODE": ["OBSERVE_TARGET#OFF_SOURCE"]}, "looked off the source"),
        ("FIELD", {"FLAG_ROW": [True]}, "FIELD table"),
    ],
)
def test_what_cannot_be_honoured_is_named(subtable, columns, warning, dirty, tmp_path):
    path = write_set(tmp_path / "a.ms", point())
    assert not dirty(path).err
    add_rows(path / subtable, **columns)
    assert warning in dirty(path).err
