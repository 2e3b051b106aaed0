"""The plots of Sobol indices."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes

from mlmf_hpc.analysis.result import Result
from mlmf_hpc.documents import Value
from mlmf_hpc.report.drawing import Plot, label, panels
from mlmf_hpc.report.plots import chosen_outputs, selection_note, with_ends

# Outputs in a figure: three rows of two panels.
MAX_PANELS = 6
# Inputs in a ranking. Each makes its panel taller.
MAX_BARS = 15
# Inputs whose convergence is drawn. Each has two lines and a band, which soon hide each other.
MAX_LINES = 5


class _Indices(Protocol):
    """One output's indices by group of inputs, as they stood after a number of base samples."""

    @property
    def samples(self) -> int: ...

    @property
    def first_order(self) -> dict[str, Value]: ...

    @property
    def total(self) -> dict[str, Value]: ...


def _leading_groups(indices: _Indices) -> list[str]:
    """The groups of inputs with the largest total indices, in falling order."""
    return sorted(indices.total, key=lambda group: -(indices.total[group].value or 0))[:MAX_BARS]


def _draw_ranking(ax: Axes, name: str, last: _Indices) -> None:
    groups = _leading_groups(last)
    bars = len(groups)
    for offset, title, indices in (-0.2, "First order", last.first_order), (0.2, "Total", last.total):
        value, low, _ = with_ends(indices[group] for group in groups)
        ax.barh(np.arange(bars) + offset, value, 0.4, xerr=value - low, label=title, error_kw={"lw": 0.8})
    ax.set_yticks(range(bars), map(label, groups))
    ax.set(title=label(name), xlabel="Share of the variance", ylim=(bars - 0.4, -0.6))


def _draw_convergence(ax: Axes, name: str, curve: Sequence[_Indices], colours: dict[str, str]) -> None:
    """`colours` is by group. New groups are added to it, so that each has one colour in all panels."""
    groups = _leading_groups(curve[-1])
    samples = [point.samples for point in curve]
    for group in groups[:MAX_LINES]:
        colour = colours.setdefault(group, f"C{len(colours)}")
        total, low, high = with_ends(point.total[group] for point in curve)
        first_order, _, _ = with_ends(point.first_order[group] for point in curve)
        ax.fill_between(samples, low, high, color=colour, alpha=0.15, linewidth=0)
        ax.plot(samples, total, "o-", color=colour, label=label(group))
        ax.plot(samples, first_order, ":", color=colour)
    largest = curve[-1].total[groups[0]].value or 0
    top = min(2 * largest + 0.05, 1.3)
    ax.set(title=label(name), xlabel="Base samples", ylabel="Index", xscale="log", ylim=(-0.03, top))
    ax.minorticks_off()
    step = 1 + len(samples) // 6
    ticks = samples[::-step]
    ax.set_xticks(ticks, [f"{count:,}" for count in ticks])
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))


def sobol_indices(result: Result) -> list[Plot]:
    curves = {}
    for name, output in result.outputs.items():
        if output.convergence and any(index.value for index in output.convergence[-1].total.values()):
            curves[name] = output.convergence
    names = list(curves)
    if not names:
        return []
    note = selection_note(len(names), MAX_PANELS)
    chosen = [names[position] for position in chosen_outputs(len(names), MAX_PANELS)]
    bars = len(_leading_groups(curves[names[0]][-1]))
    ranking, ranking_axes = panels(len(chosen), across=2, height=1.3 + 0.22 * bars)
    convergence, convergence_axes = panels(len(chosen), across=2)
    colours: dict[str, str] = {}
    for name, ranking_ax, convergence_ax in zip(chosen, ranking_axes, convergence_axes, strict=True):
        _draw_ranking(ranking_ax, name, curves[name][-1])
        _draw_convergence(convergence_ax, name, curves[name], colours)
    ranking_axes[0].legend(loc="lower right")
    meaning = (
        "The first-order index is the share of the variance that an input explains alone. The total adds its "
        f"interactions. Up to {MAX_BARS} inputs, with 95% intervals."
    )
    settling = "Total indices with 95% bands, and first-order ones dotted. They should level off."
    return [
        Plot("indices", "Sobol indices", meaning + note, ranking),
        Plot("convergence", "Convergence of the indices", settling + note, convergence),
    ]
