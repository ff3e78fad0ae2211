"""The report in headless Chromium, driven by real events. Screenshots are left beside the runs."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from observations import CELL, GRID, SIZE, Fields, observe, write_set
from polarised_data import polarised_rows, source

from pfb_faceted.cli.main import run as run_line
from pfb_faceted.report import viewer

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
expect.set_options(timeout=30_000)
pytestmark = [
    pytest.mark.skipif(not shutil.which("chromium"), reason="it is not installed"),
    pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning"),
    pytest.mark.xdist_group("browser"),
]

NAME = "<script>document.title=1</script>"
# The (column, row) of the two points.
BRIGHT, FAINT = (17, 30), (33, 12)
# What the canvas holds: the box of the image, and the size and the middle of its brightest part.
LOOK = """async () => {
  for (const _ of [1, 2]) await new Promise(requestAnimationFrame);
  const canvas = document.getElementById("sky"), {width, height} = canvas;
  const {data} = canvas.getContext("2d").getImageData(0, 0, width, height);
  let count = 0, across = 0, down = 0, sum = 0, box = [width, height, 0, 0];
  for (let at = 0; at < width * height; at++) {
    if (!data[4 * at + 3]) continue;
    const x = at % width, y = (at - x) / width, green = data[4 * at + 1];
    box = [Math.min(box[0], x), Math.min(box[1], y), Math.max(box[2], x + 1), y + 1];
    sum += green;
    if (data[4 * at] > 245 && green > 250 && data[4 * at + 2] < 170) {
      count++;
      across += x + 0.5;
      down += y + 0.5;
    }
  }
  return {count, peak: [across / count, down / count], sum, box, size: [width, height]};
}"""


class Report:
    """An open page. Places are in pixels of the screen from the canvas's top left corner."""

    def __init__(self, page):
        self.page = page

    def text(self, name):
        return self.page.locator(f"#{name}").text_content()

    def look(self, shown=""):
        expect(self.page.locator("#shown")).to_have_text(re.compile(f"^{re.escape(shown)}."))
        return self.page.evaluate(LOOK)

    def point(self, place):
        box = self.page.locator("#sky").bounding_box()
        self.page.mouse.move(box["x"] + place[0], box["y"] + place[1])

    def pixel_at(self, place):
        self.point(place)
        return tuple(map(int, re.match(r"Pixel (\d+), (\d+)", self.text("readout")).groups()))

    def zoom(self, place, doublings):
        before = self.text("shown")
        self.point(place)
        self.page.mouse.wheel(0, -300 * doublings)
        expect(self.page.locator("#shown")).not_to_have_text(before)
        return self.look()

    def drag(self, place, step):
        self.point(place)
        self.page.mouse.down()
        self.point(np.add(place, step))
        self.page.mouse.up()
        return self.look()

    def switch(self, name):
        self.page.get_by_label(name, exact=True).check()
        return self.look(f"{name},")

    def is_in_sight(self, selector):
        box, window = self.page.locator(selector).bounding_box(), self.page.viewport_size
        return (
            self.page.evaluate("scrollY") == 0
            and box["x"] + box["width"] <= window["width"]
            and box["y"] + box["height"] <= window["height"]
        )

    def table(self, title):
        rows = self.page.locator(f":is(h2, summary):text-is('{title}') + .table tr")
        heading, *cells = rows.evaluate_all("r => r.map(e => [...e.cells].map(c => c.innerText))")
        return [dict(zip(heading, row, strict=True)) for row in cells]


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        offline = ["--host-resolver-rules=MAP * ~NOTFOUND"]
        yield driver.chromium.launch(executable_path=shutil.which("chromium"), args=offline)


@pytest.fixture
def opened(browser):
    """Open a run's page at 1280 x 720, with the marks off. It may raise no error, nor fetch."""
    page = browser.new_page(viewport={"width": 1280, "height": 720})
    errors, fetched = [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: fetched.append(request.url))

    def open_page(prefix):
        page.goto(Path(f"{prefix}.html").as_uri())
        report = Report(page)
        report.look()
        if page.locator("#marks").count():
            page.locator("#marks").uncheck()
        return report

    yield open_page
    page.close()
    assert not errors
    assert len([url for url in fetched if not url.startswith("data:")]) == 1


def point_sky():
    image = np.zeros((SIZE, SIZE))
    image[BRIGHT[::-1]] = 2
    image[FAINT[::-1]] = 0.3
    return image


def spoiled():
    """Return data with gains that the solve cannot fit, and a weak scan."""
    rows = observe(point_sky())
    gains = 1 + 0.1 * np.random.default_rng(0).standard_normal((5, 12, 2)).view(complex)[..., 0]
    gains[2] *= 0.7
    first, second = (gains[rows["SCAN_NUMBER"], rows[name]] for name in ("ANTENNA1", "ANTENNA2"))
    return rows.change(DATA=rows["DATA"] * (first * second.conj())[:, None, None])


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Return the prefix of each kind of run, with its page."""
    folder = tmp_path_factory.mktemp("runs")
    points = [source(2, BRIGHT[::-1], 0, 0.2, 20), source(0.3, FAINT[::-1])]
    kinds = {
        "compared": (observe(point_sky()), "--nband", 3),
        "one-band": (observe(point_sky()), "--nband", 1),
        "unconverged": (spoiled(), "--nband", 3, "--max-cycles", 3),
        "polarised": (polarised_rows(points), "--nband", 4, "--pol", "IQUV"),
    }
    for kind, (rows, *options) in kinds.items():
        prefix = folder / kind
        path = write_set(folder / f"<b>{kind}.ms", rows, fields=Fields(names=[NAME]))
        output = "--output-filename", prefix
        lines = [["hypersara", "--ms", path, *GRID, "--fields", NAME, *options, *output]]
        lines += [["compare", "--run", prefix, "--wsclean", prefix, *output]] * (kind == "compared")
        for line in [*lines, ["report", "--run", prefix]]:
            assert run_line(list(map(str, line))) == 0
    return {kind: folder / kind for kind in kinds}


def summary_of(prefix):
    return json.loads(Path(f"{prefix}-summary.json").read_text())


def check_readout(readout, path, pixel=None):
    """It names a file's (column, row), by default the brightest, with its position and value."""
    image, header = fits.getdata(path, header=True)
    column, row = pixel or np.unravel_index(image.argmax(), image.shape[2:])[::-1]
    named, position, value = readout.split(" · ")
    assert named == f"Pixel {column}, {row}"
    given = SkyCoord(position.replace("\N{MINUS SIGN}", "-"), unit=("hourangle", "deg"))
    expected = WCS(header).celestial.pixel_to_world(column, row)
    assert given.separation(expected).arcsec < 0.1
    jansky = units.Quantity(value[2:].split("/")[0].replace("µ", "u")).to_value("Jy")
    # The page's scale has linear steps near zero, where the noise is.
    step = 0.1 * float(np.median(np.abs(image)))
    assert jansky == pytest.approx(image[0, 0, row, column], rel=0.08, abs=step)


each_run = pytest.mark.parametrize("kind", ["compared", "one-band", "unconverged", "polarised"])


def test_the_page_stands_alone_and_a_name_stays_text(opened, runs):
    report = opened(runs["compared"])
    page = report.page
    assert page.title() == page.locator("h1").text_content() == f"{NAME}: hypersara"
    assert page.locator("script").count() == 2
    assert "<b>compared.ms" in page.locator("body").text_content()
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 5
    assert min(widths) > 400
    restored = report.look()["sum"]
    assert (
        report.switch("Residual")["sum"] != report.switch("WSClean's restored")["sum"] == restored
    )
    page.locator("#stretch").fill("0")
    assert report.look()["sum"] < 0.7 * restored


@each_run
def test_the_image_is_never_lost_and_zooming_out_shows_it_whole(kind, opened, runs):
    report = opened(runs[kind])
    first = report.look()
    left, top, right, bottom = first["box"]
    assert right - left == bottom - top == min(first["size"])
    zoomed = report.zoom(first["peak"], 1)
    assert zoomed["count"] == pytest.approx(4 * first["count"], rel=0.15)
    assert zoomed["peak"] == pytest.approx(first["peak"], abs=1.5)
    panned = report.drag(zoomed["peak"], (-40, 30))
    assert np.subtract(panned["peak"], zoomed["peak"]) == pytest.approx([-40, 30], abs=1)
    for _ in range(3):
        dragged = report.drag((20, 20), (550, 480))
    assert dragged["box"] == [left, top, *first["size"]]
    assert report.pixel_at((left + 2, top + 2)) == (0, SIZE - 1)
    assert report.zoom((right - 5, bottom - 5), -3) == first
    assert report.drag(first["peak"], (200, 100)) == first
    report.zoom((left + 5, top + 5), 2)
    for _ in range(2):
        report.page.get_by_label("Zoom out").click()
    assert report.look() == first


@each_run
def test_the_arrow_keys_pan_and_a_resize_keeps_the_view(kind, opened, runs):
    report = opened(runs[kind])
    page = report.page
    before = zoomed = report.zoom(report.look()["peak"], 1)
    steps = {"Right": (-1, 0), "Up": (0, 1), "Left": (1, 0), "Down": (0, -1)}
    for key, direction in steps.items():
        page.keyboard.press(f"Arrow{key}")
        after = report.look()
        assert np.subtract(after["peak"], before["peak"]) == pytest.approx(
            66 * np.array(direction), abs=2
        )
        before = after
    assert page.evaluate("scrollY") == 0
    page.set_viewport_size({"width": 1600, "height": 900})
    resized = report.look()
    assert report.text("shown").endswith("zoom 2.0")
    assert resized["size"][1] > 1.2 * zoomed["size"][1]
    offsets = [(e["peak"] - np.divide(e["size"], 2)) / e["size"][1] for e in (zoomed, resized)]
    assert offsets[1] == pytest.approx(offsets[0], abs=0.004)


def test_the_arrow_keys_stay_with_a_slider_and_with_a_page_that_is_not_zoomed(opened, runs):
    report = opened(runs["compared"])
    page = report.page
    zoomed = report.zoom(report.look()["peak"], 1)
    page.locator("#band").press("ArrowRight")
    assert report.look("Restored, 0:")["peak"] == pytest.approx(zoomed["peak"], abs=1)
    page.get_by_text("Whole image").click()
    page.keyboard.press("ArrowDown")
    page.wait_for_function("() => scrollY > 0")


@pytest.mark.parametrize(
    ("kind", "first", "name", "second"),
    [
        ("compared", "MFS-image", "Model", "MFS-model"),
        ("one-band", "image", "Model", "model"),
        ("unconverged", "MFS-image", "Residual", "MFS-residual"),
        ("polarised", "MFS-I-image", "Restored Q", "MFS-Q-image"),
    ],
)
def test_the_readout_follows_a_switch_of_image_or_band(kind, first, name, second, opened, runs):
    report = opened(runs[kind])
    report.point(report.look()["peak"])
    check_readout(report.text("readout"), f"{runs[kind]}-{first}.fits")
    report.switch(name)
    check_readout(report.text("readout"), f"{runs[kind]}-{second}.fits", BRIGHT)
    if kind != "one-band":
        report.page.locator("#band").fill("1")
        report.look(f"{name}, 0:")
        assert report.text("band-name").startswith("0: ")
        path = f"{runs[kind]}-{second.replace('MFS', '0000')}.fits"
        check_readout(report.text("readout"), path, BRIGHT)


@each_run
def test_a_component_is_chosen_from_the_list_or_the_image_and_is_in_sight(kind, opened, runs):
    report = opened(runs[kind])
    page = report.page
    table = fits.getdata(f"{runs[kind]}-sources.fits", "SOURCES")
    table = table[~table["OUTSIDE"]]
    names = [each.split(":")[0] for each in page.locator("#components option").all_text_contents()]
    assert names == list(table["NAME"])
    drawn = "document.getElementById('spectrum').toDataURL()"
    brightest = page.evaluate(drawn)
    peak = report.look()["peak"]
    zoomed = report.zoom(peak, 2)
    page.locator("#components option").nth(1).click()
    name, _, flux, *_ = report.text("component").splitlines()
    value, _, error, unit = flux.split()
    assert name == names[1]
    given = units.Quantity([float(value), float(error)], unit).to_value("Jy")
    assert given[0] == pytest.approx(table["FLUX"][1], rel=1e-3, abs=0.05 * given[1])
    assert given[1] == pytest.approx(table["FLUX_ERR"][1], rel=0.05)
    assert report.pixel_at(np.divide(zoomed["size"], 2)) == FAINT
    for selector in ("#sky", "#colour-bar", "#readout", "#shown", "#components", "#component"):
        assert report.is_in_sight(selector), selector
    if kind == "one-band":
        assert page.locator("#spectrum").is_hidden()
        assert "A spectrum needs two bands" in report.text("component")
    else:
        assert report.is_in_sight("#spectrum")
        assert page.evaluate(drawn) != brightest
    page.get_by_text("Whole image").click()
    report.drag(peak, (0, 0))
    assert page.locator("#components").input_value().startswith("c1:")
    assert report.text("component").startswith("c1\n")
    assert page.evaluate(drawn) == brightest


@each_run
def test_the_table_gives_the_last_chi_square_of_each_solve(kind, opened, runs):
    report = opened(runs[kind])
    summary = summary_of(runs[kind])
    # Q and U are one solve.
    solves = summary["subcubes"] + summary.get("polarised_subcubes", [])[1:]
    shown = [float(row["χ² over the noise's"]) for row in report.table("Solves")]
    assert shown == pytest.approx([each["history"][-1][1] for each in solves], rel=1e-3)
    assert not any("χ²" in heading for heading in report.table("Bands")[0])
    assert report.page.get_by_alt_text("Convergence").is_visible()
    report.page.screenshot(path=f"{runs[kind]}.png", full_page=True)


def test_an_unconverged_run_says_so_and_its_table_agrees_with_its_warnings(opened, runs):
    report = opened(runs["unconverged"])
    summary = summary_of(runs["unconverged"])
    assert report.is_in_sight(".side td.warnings:text-is('did not converge')")
    warnings = report.page.locator("ul.warnings li").all_text_contents()
    assert warnings == summary["warnings"]
    rows = report.table("Data that stand out")
    assert {row["Data"] for row in rows} == {
        f"{each['kind']} {each['name']}" for each in summary["suspects"]
    }
    scan = next(row for row in rows if row["Data"] == "scan 2")
    assert f"scan 2: {scan['Seen']}, weight times {scan['Weight times']}. " in "".join(warnings)


def test_a_reduced_image_keeps_its_sources_in_full(command, opened, tmp_path, monkeypatch):
    monkeypatch.setattr(viewer, "_BYTES", 2e5)
    path = write_set(tmp_path / "a.ms", observe(point_sky()))
    run = command("hypersara", "--ms", path, "--nx", 640, "--cell-size", CELL, "--nband", 3)
    command("report", "--run", run.prefix)
    report = opened(run.prefix)
    report.zoom(report.look()["peak"], 2)
    report.page.locator("#band").fill("2")
    report.point(report.look("Restored, 1:")["peak"])
    assert "where faint" in report.text("shown")
    check_readout(report.text("readout"), f"{run.prefix}-0001-image.fits")
