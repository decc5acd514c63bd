"""The HTML page, and the look of its figures."""

import base64
import io
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import yaml
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from cbmpc_ros.system import write_whole

_STYLE: Any = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8ebef",
    "legend.frameon": False,
}
# A user's name with dollar signs in it is not a formula. Matplotlib 3.5 must be told text by text.
if "text.parse_math" in matplotlib.rcParams:
    _STYLE["text.parse_math"] = False


@dataclass(frozen=True)
class Part:
    """A section of the page. The table's first row is its header."""

    heading: str
    text: list[str] = field(default_factory=list)
    image: bytes = b""
    table: list[list[str]] = field(default_factory=list)

    @property
    def encoded(self) -> str:
        return base64.b64encode(self.image).decode()


@contextmanager
def style() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def blank_figure(height: float = 3.4) -> Figure:
    return Figure(figsize=(11, height), layout="constrained")


def panels(rows: int, columns: int, height: float = 3.4) -> tuple[Figure, list[Any]]:
    figure = blank_figure(height * rows)
    return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())


def by_episode(axes: Any, title: str) -> None:
    axes.set(title=title, xlabel="episode")
    axes.xaxis.set_major_locator(MaxNLocator(nbins=6, integer=True, min_n_ticks=1))


def png(figure: Figure) -> bytes:
    if "text.parse_math" not in _STYLE:
        for text in figure.findobj(Text):
            text.set_parse_math(False)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120, metadata={"Software": None})
    return buffer.getvalue()


def write_page(
    folder: Path, title: str, lead: str, parts: list[Part], setup: Mapping[str, Any]
) -> Path:
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    config = {**setup["config"], "settings": setup["settings"]}
    page = jinja2.Template(source, autoescape=True).render(
        title=title,
        lead=lead,
        sections=parts,
        config=yaml.safe_dump(config, allow_unicode=True, sort_keys=False, default_flow_style=None),
    )
    write_whole(folder / "report.html", page.encode(errors="replace"))
    return folder / "report.html"
