"""Configuration files and tables of antennas and spectra, as people save and type them."""

import numpy as np
import pytest

from pfb_faceted import InfoSettings, PfbFacetedError
from pfb_faceted.io.files.config import read_config
from pfb_faceted.io.files.spectra_table import read_spectra
from pfb_faceted.io.ms.antennas import read_antennas

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]
POSITIONS = [[5109243.25, 2006797.5, -3239112.75], [5109256.5, 2006813.25, -3239082.0]]
ROWS = "5109243.25 2006797.5 -3239112.75 13.5 a\n5.1092565E6 2006813.25 -3239082.0 13.5 b\n"
TABLES = [
    ROWS,
    "Array of 2 dishes, é\n\nx y z dish_diam station\n" + ROWS,
    "X (m),Y (m),Z (m),Dish Diam,Station\n" + ROWS.replace(" ", ","),
    ROWS.replace(" ", ";").replace(".", ","),
    "name z y x diameter\n"
    + "".join(f"{n} {z} {y} {x} 13.5\n" for n, (x, y, z) in zip("ab", POSITIONS, strict=True)),
]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("table", TABLES)
def test_array_tables(table, encoding, tmp_path):
    (tmp_path / "a.txt").write_text(table, encoding, newline="\r\n")
    antennas = read_antennas(str(tmp_path / "a.txt"))
    np.testing.assert_array_equal(antennas.positions, POSITIONS)
    assert (antennas.diameters.tolist(), antennas.names) == ([13.5] * 2, ["a", "b"])


@pytest.mark.parametrize("heading", ["", "x y z\n"])
def test_a_bad_first_row_is_no_title(heading, tmp_path):
    (tmp_path / "a.txt").write_text(heading + "n/a 2006797.5 -3239112.75\n" + ROWS)
    with pytest.raises(PfbFacetedError, match="lacks a number for X, Y or Z"):
        read_antennas(str(tmp_path / "a.txt"))


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("cell", ["0.001", "1e-3", "1E-3", "0.001asec", "'1 mas'"])
def test_config_files(cell, encoding, tmp_path):
    text = f"# Réglages\nCell-Size:\N{NO-BREAK SPACE}{cell}\n"
    text += "freq_range: [1.4GHz, 1500 MHz]\nfields: 0137\n"
    (tmp_path / "a.yml").write_text(text, encoding, newline="\r\n")
    values, _ = read_config(str(tmp_path / "a.yml"), {"a": ["cell_size", "freq_range", "fields"]})
    clean = InfoSettings(ms="a", cell_size=0.001, freq_range=(1.4e9, 1.5e9), fields="0137")
    assert InfoSettings(ms="a", **values) == clean


def test_a_config_file_over_the_limit_is_refused(refusal, tmp_path):
    (tmp_path / "a.yml").write_text("#" * (2**20 + 1))
    assert "limit of 1 MiB" in refusal("dirty", "--config", tmp_path / "a.yml")


@pytest.mark.parametrize(
    ("table", "names"),
    [
        (
            ",Antenna name,Mount,ITRF Z (km),ITRF Y (km),ITRF X (km),Dish diameter\n"
            "0,Pad 1,ALT-AZ,-3239.11275,2006.7975,5109.24325,13.5\n"
            '1,"Pad 2; west",ALT-AZ,-3239.082,2006.81325,5109.2565,13.5\n',
            ["Pad 1", "Pad 2; west"],
        ),
        (
            "Name;Diameter;X;Y;Z\n;cm;m;m;m\nPad 1;1350;5109243,25;2006797,5;-3239112,75\n"
            "Pad 2;1350;5109256,5;2006813,25;-3239082\n",
            ["Pad 1", "Pad 2"],
        ),
        (
            "1 a 5109243.25 2006797.5 -3239112.75 13.5\n2 b 5109256.5 2006813.25 -3239082 13.5\n",
            ["a", "b"],
        ),
        (
            "a 1 5109243,25 2006797,5 -3239112,75 13,5\nb 2 5109256,5 2006813,25 -3239082 13,5\n",
            ["a", "b"],
        ),
        (
            "Pad 1\t5109243.25\t2006797.5\t-3239112.75\t13.5\n"
            "Pad 2\t5109256.5\t2006813.25\t-3239082\t13.5\n",
            ["Pad 1", "Pad 2"],
        ),
        (ROWS.replace(" ", ", "), ["a", "b"]),
        ("# observatory=MeerKAT\n# coordsys=XYZ\n# x y z diam pad#\n" + ROWS, ["a", "b"]),
    ],
)
def test_an_arrays_columns_stand_anywhere(table, names, tmp_path, caplog):
    (tmp_path / "a.txt").write_text(table)
    with caplog.at_level("INFO"):
        antennas = read_antennas(str(tmp_path / "a.txt"))
    np.testing.assert_allclose(antennas.positions, POSITIONS, rtol=1e-12)
    assert (antennas.diameters.tolist(), antennas.names) == ([13.5] * 2, names)
    assert " as X, " in caplog.text


SPECTRA = [[1.0, 4.0], [2.5, 3.5], [3.0, 0.5]]
BANDS = np.array([1.0e9, 1.5e9, 2.0e9])


@pytest.mark.parametrize(
    "table",
    [
        "hot dust,Frequency (GHz),core\n1,1,4\n2.5,1.5,3.5\n3,2,0.5\n",
        "hot dust;core;nu\n;;MHz\n3;0,5;2000\n1;4;1000\n2,5;3,5;1500\n",
        ",freq,hot dust,core\n0,1.0,1,4\n1,1.5,2.5,3.5\n2,2.0,3,0.5\n",
        "Channel\thot dust\tcore\tNote\n2\t3\t0.5\tedge\n0\t1\t4\t\n1\t2.5\t3.5\tok\n",
        "name,value,unit,hot dust,core\nL,1000,MHz,1,4\nM,1.5,GHz,2.5,3.5\nS,2,GHz,3,0.5\n",
        '"hot dust" core freq\n[Jy] [Jy] [GHz]\n1 4 1\n2,5 3,5 1,5\n3 0,5 2\n',
        "Spectra of 2026\n\nhot dust   core   x\n1   4   1e9\n2.5   3.5   1.5e9\n3   0.5   2e9\n",
        "hot dust,core,MHz\n1,4,1000\n2.5,3.5,1500\n3,0.5,2000\n4,0,2500\n",
        "freq, hot dust, core\n1.0, 1.0, 4.0\n1.5, 2.5, 3.5\n2.0, 3.0, 0.5\n",
        "centre,hot dust,core\n1 GHz,1,4\n1500 MHz,2.5,3.5\n2 GHz,3,0.5\n",
    ],
)
def test_the_columns_of_spectra_stand_anywhere(table, tmp_path, caplog):
    (tmp_path / "a.csv").write_text(table)
    with caplog.at_level("INFO"):
        names, spectra = read_spectra(str(tmp_path / "a.csv"), BANDS, has_frequencies=True)
    assert names == ["hot dust", "core"]
    np.testing.assert_allclose(spectra, SPECTRA)
    assert "(hot dust) as a spectrum" in caplog.text


def test_a_table_of_spectra_with_a_gap_or_an_unnamed_index(tmp_path, caplog):
    (tmp_path / "a.csv").write_text("a,b\n1,4\n#N/A,3.5\n3,0.5\n")
    with pytest.raises(PfbFacetedError, match=r"Line 3 .* in column 1 \(a\)"):
        read_spectra(str(tmp_path / "a.csv"), BANDS, has_frequencies=True)
    (tmp_path / "a.csv").write_text("0 1 4\n1 2.5 3.5\n2 3 0.5\n")
    read_spectra(str(tmp_path / "a.csv"), BANDS, has_frequencies=True)
    assert "Column 1 of" in caplog.text
