"""The report in headless Chromium."""

import html
import json
import re
import shutil
import subprocess

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from observations import CELL, GRID, SIZE, Fields, observe, write_set

from pfb_faceted.report import viewer

NAME = "<script>document.title=1</script>"
# The page is shown in a frame, so that it is tested as it is.
DRIVER = """<body style="margin: 0"><iframe src="run.html" width="1400" height="860"></iframe>
<pre hidden></pre><script>
onload = async () => {
  const page = frames[0].document, canvas = page.getElementById("sky"), seen = {};
  const text = (id) => page.getElementById(id)?.textContent;
  const box = canvas.getBoundingClientRect();
  const mouse = (type, [x, y], more = {}) => {
    const place = {clientX: box.left + x, clientY: box.top + y, bubbles: true, ...more};
    canvas.dispatchEvent(new (type === "wheel" ? WheelEvent : PointerEvent)(type, place));
  };
  const slide = (id, value) => {
    page.getElementById(id).value = value;
    page.getElementById(id).dispatchEvent(new Event("input"));
  };
  // Waits for the picture, and notes the size and the middle of its brightest part.
  const look = async (name, shown) => {
    do await new Promise((resolve) => setTimeout(resolve, 20));
    while (!text("shown").startsWith(shown));
    const {data, width} = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    let count = 0, x = 0, y = 0, sum = 0;
    for (let at = 0; at < data.length / 4; at++) {
      const [red, green, blue] = data.subarray(4 * at);
      sum += green;
      if (red > 245 && green > 250 && blue < 170) {
        count++;
        x += at % width;
        y += Math.floor(at / width);
      }
    }
    const peak = [x / count, y / count];
    if (count) mouse("pointermove", peak);
    seen[name] = {shown: text("shown"), count, peak, sum, readout: text("readout")};
    return peak;
  };
  page.getElementById("marks").click();
  const peak = await look("first", "Restored");
  mouse("wheel", peak, {deltaY: -300});
  const zoomed = await look("zoomed", "Restored, MFS, zoom 2");
  mouse("pointerdown", zoomed);
  mouse("pointermove", [zoomed[0] - 40, zoomed[1] + 30]);
  mouse("pointerup", [zoomed[0] - 40, zoomed[1] + 30]);
  await look("panned", "Restored");
  slide("stretch", 0);
  await look("linear", "Restored");
  slide("stretch", 0.85);
  slide("band", 2);
  const place = await look("band", "Restored, 1:");
  mouse("pointerdown", place);
  mouse("pointerup", place);
  const buttons = [...page.querySelectorAll("[name=layer]")];
  for (const button of [...buttons.slice(1), buttons[0]]) {
    button.click();
    await look(button.parentNode.textContent, button.parentNode.textContent);
  }
  page.getElementById("marks").click();
  document.querySelector("pre").textContent = JSON.stringify({
    ...seen, label: text("band-name"), component: text("component"), title: page.title,
    heading: page.querySelector("h1").textContent, scripts: page.scripts.length,
    widths: [...page.images].map(image => image.naturalWidth), text: page.body.textContent,
    fetched: frames[0].performance.getEntriesByType("resource").length,
  });
};
</script>"""
needs_chromium = pytest.mark.skipif(not shutil.which("chromium"), reason="it is not installed")


def driven(folder):
    """Return what the driver sees of run.html. Its last view is left in screenshot.png."""
    (folder / "driver.html").write_text(DRIVER)
    line = (
        "chromium --headless --no-sandbox --disable-gpu --disable-background-networking"
        " --disable-component-update --no-first-run --allow-file-access-from-files --dump-dom"
        " --window-size=1440,1000 --virtual-time-budget=600000"
    )
    offline = "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={folder / 'profile'}"
    words = [*line.split(), *offline, f"--screenshot={folder / 'screenshot.png'}"]
    words.append((folder / "driver.html").as_uri())
    dom = subprocess.run(words, capture_output=True, text=True, check=True, timeout=120).stdout
    return json.loads(html.unescape(re.search("<pre[^>]*>(.*?)</pre>", dom)[1]))


def check_readout(readout, path):
    """It names the brightest pixel of a file, with its position and its value."""
    image, header = fits.getdata(path, header=True)
    row, column = np.unravel_index(image.argmax(), image.shape[2:])
    pixel, position, value = readout.split(" · ")
    assert pixel == f"Pixel {column}, {row}"
    given = SkyCoord(position.replace("\N{MINUS SIGN}", "-"), unit=("hourangle", "deg"))
    expected = WCS(header).celestial.pixel_to_world(column, row)
    assert given.separation(expected).arcsec < 0.1
    jansky = units.Quantity(value[2:].split("/")[0]).to_value("Jy")
    assert jansky == pytest.approx(image.max(), rel=0.08)


def point_sky():
    image = np.zeros((SIZE, SIZE))
    image[30, 17] = 2
    image[12, 33] = 0.3
    return image


@needs_chromium
@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_the_page_zooms_and_switches_alone_and_a_name_stays_text(command, tmp_path):
    path = write_set(tmp_path / "<b>.ms", observe(point_sky()), fields=Fields(names=[NAME]))
    run = command("hypersara", "--ms", path, *GRID, "--nband", 3, "--fields", NAME)
    command(
        "compare", "--run", run.prefix, "--wsclean", run.prefix, "--output-filename", run.prefix
    )
    command("report", "--run", run.prefix, "--output-filename", tmp_path / "run")
    seen = driven(tmp_path)
    assert seen["title"] == seen["heading"] == f"{NAME}: hypersara"
    assert (seen["scripts"], seen["fetched"]) == (2, 0)
    assert "<b>.ms" in seen["text"]
    assert len(seen["widths"]) == 5
    assert min(seen["widths"]) > 400
    first, zoomed, panned = (seen[name] for name in ("first", "zoomed", "panned"))
    check_readout(first["readout"], f"{run.prefix}-MFS-image.fits")
    assert zoomed["count"] == pytest.approx(4 * first["count"], rel=0.15)
    assert zoomed["peak"] == pytest.approx(first["peak"], abs=1.5)
    assert np.subtract(panned["peak"], zoomed["peak"]) == pytest.approx([-40, 30], abs=1)
    assert seen["linear"]["sum"] < 0.7 * panned["sum"]
    assert seen["label"] == "1: 1250.000 MHz"
    check_readout(seen["band"]["readout"], f"{run.prefix}-0001-image.fits")
    check_readout(seen["Model"]["readout"], f"{run.prefix}-0001-model.fits")
    assert seen["Model"]["shown"] == "Model, 1: 1250.000 MHz, zoom 2.0"
    assert seen["Residual"]["sum"] != seen["Restored"]["sum"] == seen["WSClean's restored"]["sum"]
    assert seen["component"].startswith("c1\n")


@needs_chromium
@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_a_reduced_image_keeps_its_sources_in_full(command, tmp_path, monkeypatch):
    monkeypatch.setattr(viewer, "_BYTES", 2e5)
    path = write_set(tmp_path / "a.ms", observe(point_sky()))
    run = command("hypersara", "--ms", path, "--nx", 640, "--cell-size", CELL, "--nband", 3)
    command("report", "--run", run.prefix, "--output-filename", tmp_path / "run")
    seen = driven(tmp_path)
    assert "where faint" in seen["band"]["shown"]
    check_readout(seen["band"]["readout"], f"{run.prefix}-0001-image.fits")
