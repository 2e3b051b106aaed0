"""What all plots share: their look, and how they are saved."""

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


@dataclass(frozen=True)
class Plot:
    name: str  # of its file
    title: str
    caption: str
    figure: Figure

    def render(self, kind: str) -> bytes:
        buffer = io.BytesIO()
        with styled():
            for ax in self.figure.axes:
                # matplotlib cannot draw a logarithmic axis that has nothing on it.
                if ax.get_xscale() == "log" and min(ax.get_xlim()) <= 0:
                    ax.set_xlim(1, 10)
                if ax.get_yscale() == "log" and min(ax.get_ylim()) <= 0:
                    ax.set_ylim(1, 10)
            self.figure.savefig(buffer, format=kind, dpi=200)
        return buffer.getvalue()


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        # Of letters that the font lacks, and of logarithmic axes with nothing above zero.
        warnings.simplefilter("ignore", UserWarning)
        yield


def panels(count: int, across: int = 3, height: float = 2.7) -> tuple[Figure, list[Axes]]:
    across = 2 if count == 4 else min(count, across)
    down = math.ceil(count / across)
    figure = Figure(
        figsize=(9 if count > 1 else 6, (height if count > 1 else height + 0.7) * down), layout="constrained"
    )
    return figure, [figure.add_subplot(down, across, position + 1) for position in range(count)]


def label(name: object, units: str | None = None) -> str:
    """A user's text, which matplotlib must neither read as mathematics nor hide for its underscore."""
    text = str(name) if len(str(name)) <= 40 else str(name)[:39] + "…"
    return (" " * text.startswith("_") + text + (f" ({units})" if units else "")).replace("$", r"\$")
