"""The report in headless Chromium."""

import html
import json
import re
import shutil
import subprocess

import pytest
from observations import GRID, Fields, observe, write_set

NAME = "<script>document.title=1</script>"
# The page is shown in a frame, so that it is tested as it is.
DRIVER = """<iframe src="run.html"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document, slider = page.getElementById("band");
  const views = [...page.querySelectorAll(".view")];
  const shown = () => views.filter(v => v.offsetWidth).map(v => v.alt);
  const first = shown();
  slider.value = 2;
  slider.dispatchEvent(new Event("input"));
  document.querySelector("pre").textContent = JSON.stringify({
    first, moved: shown(), label: page.getElementById("band-name").textContent,
    title: page.title, heading: page.querySelector("h1").textContent, scripts: page.scripts.length,
    widths: [...page.images].map(image => image.naturalWidth), text: page.body.innerText,
    fetched: frames[0].performance.getEntriesByType("resource").length,
  });
};
</script>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_the_page_works_alone_and_a_name_stays_text(command, tmp_path):
    path = write_set(tmp_path / "<b>.ms", observe(), fields=Fields(names=[NAME]))
    run = command("hypersara", "--ms", path, *GRID, "--nband", 3, "--fields", NAME)
    command("report", "--run", run.prefix, "--output-filename", tmp_path / "run")
    (tmp_path / "driver.html").write_text(DRIVER)
    line = (
        "chromium --headless --no-sandbox --disable-gpu --disable-background-networking"
        " --disable-component-update --no-first-run --allow-file-access-from-files --dump-dom"
    )
    offline = "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"
    words = [*line.split(), *offline, (tmp_path / "driver.html").as_uri()]
    dom = subprocess.run(words, capture_output=True, text=True, check=True, timeout=120).stdout
    seen = json.loads(html.unescape(re.search("<pre>(.*)</pre>", dom)[1]))
    assert seen["title"] == seen["heading"] == f"{NAME}: hypersara"
    assert (seen["scripts"], seen["fetched"]) == (1, 0)
    assert (seen["first"], seen["moved"]) == (["MFS"], ["1: 1250.000 MHz"])
    assert seen["label"] == "1: 1250.000 MHz"
    assert len(seen["widths"]) == 9
    assert min(seen["widths"]) > 400
    assert "<b>.ms" in seen["text"]
