"""Configuration files and array tables, as people save and type them."""

import numpy as np
import pytest

from pfb_faceted import InfoSettings, PfbFacetedError
from pfb_faceted.io.files.config import read_config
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
    with pytest.raises(PfbFacetedError, match="does not start with X Y Z"):
        read_antennas(str(tmp_path / "a.txt"))


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("cell", ["0.001", "1e-3", "1E-3", "0.001asec", "'1 mas'"])
def test_config_files(cell, encoding, tmp_path):
    text = f"# Réglages\nCell-Size:\N{NO-BREAK SPACE}{cell}\n"
    text += "freq_range: [1.4GHz, 1500 MHz]\nfields: 0137\n"
    (tmp_path / "a.yml").write_text(text, encoding, newline="\r\n")
    values = read_config(str(tmp_path / "a.yml"), ["cell_size", "freq_range", "fields"])
    clean = InfoSettings(ms="a", cell_size=0.001, freq_range=(1.4e9, 1.5e9), fields="0137")
    assert InfoSettings(ms="a", **values) == clean


def test_a_config_file_over_the_limit_is_refused(refusal, tmp_path):
    (tmp_path / "a.yml").write_text("#" * (2**20 + 1))
    assert "limit of 1 MiB" in refusal("dirty", "--config", tmp_path / "a.yml")
