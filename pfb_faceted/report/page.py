"""One HTML page that needs no other file."""

import base64
import hashlib
import io
from dataclasses import dataclass, field
from importlib import resources
from typing import Any

import jinja2
from matplotlib.figure import Figure

from pfb_faceted.report.pictures import data_url

_SCRIPTS = ("text.js", "pixels.js", "view.js", "components.js", "viewer.js")


@dataclass
class Page:
    """The contents of a report.

    Pictures are data URLs from `picture`. Pictures and tables are keyed by their captions, and a
    table's first row is its heading.

    Attributes:
        viewer: the large image, from `viewer_data`.
        result: the labels and texts that stand beside it.
        list_title: the heading of its list of components.
        views: wide pictures. Of more than four, one is shown at a time.
        charts: pictures that are all shown.
    """

    title: str
    viewer: dict[str, Any] = field(default_factory=dict)
    result: list[list[str]] = field(default_factory=list)
    list_title: str = "Components"
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    leading_tables: dict[str, list[list[str]]] = field(default_factory=dict)
    views: dict[str, str] = field(default_factory=dict)
    charts: dict[str, str] = field(default_factory=dict)
    tables: dict[str, list[list[str]]] = field(default_factory=dict)

    def html(self) -> str:
        """Return the page. Its content security policy admits the script by its digest."""
        folder = resources.files(__package__)
        template = folder.joinpath("page.html").read_text("utf-8")
        script = "\n".join(folder.joinpath(name).read_text("utf-8") for name in _SCRIPTS)
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        return environment.from_string(template).render(page=self, script=script, digest=digest)


def picture(figure: Figure) -> str:
    """Return a figure as a WebP image in a data URL."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="webp", dpi=100, pil_kwargs={"quality": 90})
    return data_url(buffer.getvalue())
