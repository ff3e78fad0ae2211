"""The report of `pfb-wsclean`'s single correlations, and of an interval without data."""

import json
import re
from pathlib import Path

import pytest
from observations import write_set
from polarised_data import polarised_rows, source

from pfb_faceted.cli.wsclean import dispatch


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ("-pol xx,yy -niter 9", ["Restored XX", "Model XX", "Residual XX", "Restored YY"]),
        ("-pol xy,yx", ["Dirty XY", "Dirty XYi"]),
    ],
)
def test_each_correlation_has_its_own_image(options, names, command, tmp_path):
    """With Q = 0.4 I and V = 0.2 I, XX is 1.4 I, YY is 0.6 I and XY is 0.2i I."""
    path = write_set(tmp_path / "a.ms", polarised_rows([source(1, (20, 30), 0, 0.4, 0, 0, 0.2)]))
    line = f"-name {tmp_path}/w -size 48 48 -scale 4asec -channels-out 2 {options} {path}"
    dispatch(line.split())
    assert not command("report", "--run", tmp_path / "w").err
    page = (tmp_path / "w.html").read_text()
    layers = json.loads(re.search('application/json">(.*?)</script>', page)[1])["layers"]
    assert [layer["name"] for layer in layers] == names
    peaks = [layer["pictures"][1]["high"] / 1.105**-0.7 for layer in (layers[0], layers[-1])]
    assert peaks == pytest.approx([1.4, 0.6] if "xx" in options else [0, 0.2], abs=0.03)
    assert layers[-1]["signed"] == ("xy" in options)


def test_an_interval_without_data_has_no_page(refusal, tmp_path):
    summary = {"format_version": 1, "command": "dirty", "blank": True}
    Path(f"{tmp_path}/o-t0001-summary.json").write_text(json.dumps(summary))
    assert "an interval without data" in refusal("report", "--run", tmp_path / "o-t0001")
