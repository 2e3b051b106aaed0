"""What all plots share: their look, and how they are saved."""

import base64
import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import matplotlib
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

# Okabe and Ito's colours, which readers who are colour-blind can tell apart.
COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#b8a800"]
_STYLE = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": "medium",
    "grid.alpha": 0.25,
    "font.size": 9,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.markersize": 4,
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
}
# Characters. A longer name would not fit beside a panel.
_LONGEST_LABEL = 40
# The most colours that a PNG's palette can hold.
_PALETTE = 256
# Dots per inch of a plot that is mostly pixels. More would sharpen it, and make a page of maps larger.
_PICTURE_DPI = 150
# Dots per inch of any other plot, when it is saved as pixels.
_DRAWING_DPI = 200


class NotebookFigure(Figure):
    """A notebook shows it, even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return Plot(name="", title="", caption="", figure=self, is_picture=True).render("png")


@dataclass(frozen=True)
class Plot:
    name: str  # of its file
    title: str
    caption: str
    figure: Figure
    is_picture: bool = False  # it is mostly pixels, so a page holds it as PNG and not as SVG

    def render(self, kind: str) -> bytes:
        buffer = io.BytesIO()
        with styled():
            for ax in self.figure.axes:
                # matplotlib cannot draw a logarithmic axis that has nothing on it.
                if ax.get_xscale() == "log" and min(ax.get_xlim()) <= 0:
                    ax.set_xlim(1, 10)
                if ax.get_yscale() == "log" and min(ax.get_ylim()) <= 0:
                    ax.set_ylim(1, 10)
            dpi = _PICTURE_DPI if self.is_picture else _DRAWING_DPI
            self.figure.savefig(buffer, format=kind, dpi=dpi)
        return buffer.getvalue()

    def embedded(self) -> str:
        """As the address of an image in a page."""
        if not self.is_picture:
            return "data:image/svg+xml;base64," + base64.b64encode(self.render("svg")).decode()
        # With a palette, even a map of pure noise takes under 600 kB.
        image = Image.open(io.BytesIO(self.render("png"))).convert("RGB")
        buffer = io.BytesIO()
        image.quantize(_PALETTE, Image.Quantize.MAXCOVERAGE).save(buffer, "png")
        return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        # Silence warnings about letters that the font lacks, and about logarithmic axes with nothing above zero.
        warnings.simplefilter("ignore", UserWarning)
        yield


def panels(count: int, across: int = 3, height: float = 2.7) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels in rows of at most `across`; four make a square. `height` is a row's, in inches."""
    across = min(count, across)
    if count == 4:
        across = 2
    down = math.ceil(count / across)
    width = 9
    if count == 1:
        width = 6
        height += 0.7
    figure = NotebookFigure(figsize=(width, height * down), layout="constrained")
    return figure, [figure.add_subplot(down, across, position + 1) for position in range(count)]


def label(name: object, units: str | None = None) -> str:
    """Escape and shorten a user's text, so that matplotlib neither reads it as maths nor hides it for a leading _."""
    text = str(name)
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL - 1] + "…"
    if text.startswith("_"):
        text = " " + text
    if units:
        text += f" ({units})"
    return text.replace("$", r"\$")
