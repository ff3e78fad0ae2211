"""Warnings and the report give the same figures, and each is its group's own."""

import re

import numpy as np
import pytest
from casacore import tables
from observations import GRID, observe, with_points, write_set

from pfb_faceted.report.suspects import groups_of, suspect_lines, suspect_rows
from pfb_faceted.solvers.noise.agreement import Members

FREQUENCY = np.linspace(1.2e9, 1.3e9, 8)
NOISE = 0.05
OPTIONS = *GRID, "--weighting", "natural"


def field(noise=NOISE, flux=0.3, frequency=FREQUENCY, **geometry):
    rows = observe(np.zeros((48, 48)), noise=noise, frequency=frequency, **geometry)
    return with_points(rows, [(flux, 12, 14)])


def table_of(summary):
    heading, *rows = suspect_rows(summary)
    return {row[1]: dict(zip(heading, row, strict=True)) for row in rows}


def entry(kind, name, cause="loud", figure=3.0, weight=0.1, share=0.1, band=0):
    keys = "set", "kind", "name", "cause", "figure", "weight", "share", "band"
    return dict(zip(keys, ("a.ms", kind, name, cause, figure, weight, share, band), strict=True))


def test_two_scans_that_depart_in_opposite_ways_keep_their_own_figures(command, tmp_path):
    rows = field(flux=0.07)
    scales = {1: 0.6, 2: 1.5}
    for scan, scale in scales.items():
        rows["DATA"][rows["SCAN_NUMBER"] == scan] *= scale
    run = command("hypersara", "--ms", write_set(tmp_path / "a.ms", rows), *OPTIONS, "--nband", 1)
    factors = {e["scan"]: e["weight_factor"] for e in run.summary["bands"][0]["blocks"]}
    table = table_of(run.summary)
    assert set(table) == {"scan 1", "scan 2"}
    for each in run.summary["suspects"]:
        scan = int(each["name"])
        assert each["figure"] == pytest.approx(scales[scan], rel=0.06)
        assert each["weight"] == pytest.approx(2 * factors[scan] / (factors[3] + factors[4]), 0.02)
        assert each["share"] == 0.25
        assert table[f"scan {scan}"]["Weight times"] == f"{each['weight']:.2g}"
    told = re.findall(r"Warning: a.ms, (scan \d): (.*), weight times (\S+)\. ", run.err)
    assert told == [(name, row["Seen"], row["Weight times"]) for name, row in table.items()]


def test_a_weak_scan_does_not_put_the_blame_on_sound_data():
    """Gains of 0.5, 0.91, 1.02 and 1 have a median from which the third is over 10 % off."""
    names = "count", "given", "learned", "chi2", "learned_chi2", "model", "learned_model"
    sums = np.zeros(100, [(name, float) for name in (*names, "real", "imag")])
    for name in names:
        sums[name] = 1e5 if "model" in name else 100
    scans = np.repeat(np.arange(4), [40, 15, 15, 30])
    sums["real"] = 1e5 * (np.array([0.5, 0.91, 1.02, 1])[scans] - 1)
    (weak,) = Members(sums).find(scans)
    assert (weak.group, weak.gain, weak.share) == (0, pytest.approx(0.5), 0.4)


def test_many_antennas_get_a_few_short_lines_by_name_and_all_are_listed(command, tmp_path):
    rows = field(antennas=28, times=8)
    degrees = {1: 40, 4: -40, 7: 30, 10: -30, 13: 25, 16: -25, 19: 50, 22: -50}
    phases = np.radians([degrees.get(antenna, 0) for antenna in range(28)])
    rows["DATA"][:] *= np.exp(1j * (phases[rows["ANTENNA1"]] - phases[rows["ANTENNA2"]]))[
        :, None, None
    ]
    path = write_set(tmp_path / "a.ms", rows)
    with tables.table(f"{path}/ANTENNA", readonly=False, ack=False) as table:
        table.addrows(27)
        table.putcol("NAME", [f"ea{row + 1:02}" for row in range(28)])
    run = command("hypersara", "--ms", path, *OPTIONS, "--nband", 2)
    found = {(e["name"], e["band"]): e for e in run.summary["suspects"] if e["kind"] == "antenna"}
    assert set(found) == {(f"ea{row + 1:02}", band) for row in degrees for band in (0, 1)}
    for (name, _), each in found.items():
        assert each["figure"] == pytest.approx(abs(degrees[int(name[2:]) - 1]), abs=4)
        assert each["share"] == pytest.approx(2 / 28)
    assert {f"antenna {name}" for name, _ in found} <= set(table_of(run.summary))
    first, *_, others = lines = run.err.splitlines()
    assert re.match(r"Warning: a.ms, antenna ea2[03]: phases \d\d( to \d\d)? deg off", first)
    assert re.search(r"antennas (ea\d\d, ){3}ea\d\d and 1 more", others)
    assert len(lines) == 4
    assert max(map(len, lines)) < 120


def test_a_scan_that_is_noisy_in_one_spectral_window_is_named_with_it(command, tmp_path):
    frequency = np.linspace(1.2e9, 1.3e9, 12)
    rows, noisy = (field(noise, frequency=frequency) for noise in (NOISE, 1.6 * NOISE))
    hit = rows["SCAN_NUMBER"] == 3
    rows["DATA"][hit, -1] = noisy["DATA"][hit, -1]
    path = write_set(tmp_path / "a.ms", *(rows.take(channels=slice(e, e + 1)) for e in range(12)))
    run = command("hypersara", "--ms", path, *OPTIONS, "--nband", 1)
    (each,) = run.summary["suspects"]
    assert (each["name"], each["share"]) == ("3 in spectral window 0", 1 / 48)
    assert (each["figure"], each["weight"]) == pytest.approx((1.6, 1.6**-2), rel=0.15)


def test_the_lines_are_few_however_much_stands_out():
    entries = [entry("antenna", f"m{n:03}", band=b) for n in range(30) for b in range(0, 60, 2)]
    entries += [entry("baseline", f"m000&m{n:03}", share=1e-3) for n in range(1, 60)]
    entries += [entry("scan", str(n), "phase", 20, 1) for n in range(20)]
    entries += [entry("spectral window 1, channel", str(n), figure=n) for n in (4, 5, 6, 9)]
    suspects = dict.fromkeys("IQUV", entries)
    lines = list(suspect_lines(groups_of(suspects), 60, ["a.ms"]))
    assert len(lines) == 4
    assert max(map(len, lines)) < 160
    assert lines[0].startswith("a.ms, antenna m000, in 30 bands: residual 3 times the rest,")
    assert "channel 4~6, in band 0: residual 4 to 6 times the rest" in lines[1]
    assert "channel 1:9;" in lines[3]
    assert "59 baselines" in lines[3]
    summary = {"stokes": {stokes: {"suspects": each} for stokes, each in suspects.items()}}
    assert len(suspect_rows(summary)) == 1 + 4 * (30 + 59 + 20 + 2)


@pytest.mark.parametrize(
    ("other", "name"), [("night2/b.ms", "a.ms"), ("night2/a.ms", "night1/a.ms")]
)
def test_a_set_keeps_its_folder_only_beside_another_of_its_name(other, name):
    groups = groups_of({"I": [entry("scan", "1") | {"set": "night1/a.ms"}]})
    (line,) = suspect_lines(groups, 1, ["night1/a.ms", other])
    assert line.startswith(f"{name}, scan 1: ")


def test_a_weight_that_the_residual_does_not_account_for_blames_no_data():
    entries = [entry("scan", "4", "quiet", 0.98, 0.27), entry("scan", "5", "loud", 1.9, 0.27)]
    grave, slight = groups_of({"Q": entries})
    assert (grave.name, grave.is_slight, slight.name, slight.is_slight) == ("5", False, "4", True)
