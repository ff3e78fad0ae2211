"""One HTML page that needs no other file."""

import base64
import hashlib
import io
from dataclasses import dataclass, field
from importlib import resources

import jinja2
from matplotlib.figure import Figure

_SCRIPT = """
const slider = document.getElementById("band");
const views = document.querySelectorAll(".view");
slider?.addEventListener("input", () => {
  views.forEach((view, index) => { view.hidden = index !== slider.valueAsNumber; });
  document.getElementById("band-name").textContent = views[slider.valueAsNumber].alt;
});
"""


@dataclass
class Page:
    """The contents of a report.

    Pictures are data URLs from `picture`. Pictures and tables are keyed by their captions, and a
    table's first row is its heading.

    Attributes:
        slider: the label of the slider that steps through `views`.
        views: pictures of which one is shown at a time.
        charts: pictures that are all shown.
    """

    title: str
    slider: str = "Band"
    notes: list[str] = field(default_factory=list)
    leading_tables: dict[str, list[list[str]]] = field(default_factory=dict)
    views: dict[str, str] = field(default_factory=dict)
    charts: dict[str, str] = field(default_factory=dict)
    tables: dict[str, list[list[str]]] = field(default_factory=dict)

    def html(self) -> str:
        """Return the page. Its content security policy admits the script by its digest."""
        template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
        digest = base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        return environment.from_string(template).render(page=self, script=_SCRIPT, digest=digest)


def picture(figure: Figure) -> str:
    """Return a figure as a WebP image in a data URL."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="webp", dpi=100, pil_kwargs={"quality": 90})
    return "data:image/webp;base64," + base64.b64encode(buffer.getvalue()).decode()
