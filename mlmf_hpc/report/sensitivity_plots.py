"""The plots of Sobol indices."""

import numpy as np

from mlmf_hpc.analysis.result import Result, Value
from mlmf_hpc.report.drawing import Plot, label, panels
from mlmf_hpc.report.plots import chosen_outputs, selection_note

# Judgements of what stays legible in one figure.
MAX_PANELS = 6
MAX_BARS = 15
MAX_LINES = 5


def _columns(indices: list[Value]) -> np.ndarray:
    return np.array([(index.value, *(index.ci95 or (None, None))) for index in indices], float).T


def sobol_indices(result: Result) -> list[Plot]:
    curves = [(name, output.convergence) for name, output in result.outputs.items() if output.convergence]
    curves = [(name, curve) for name, curve in curves if any(index.value for index in curve[-1].total.values())]
    if not curves:
        return []
    note = selection_note(len(curves), MAX_PANELS)
    chosen = chosen_outputs(len(curves), MAX_PANELS)
    bars = min(len(curves[0][1][-1].total), MAX_BARS)
    (ranking, left) = panels(len(chosen), 2, 1.3 + 0.22 * bars)
    (convergence, right) = panels(len(chosen), 2)
    colours: dict[str, int] = {}
    for bar_ax, line_ax, (name, curve) in zip(left, right, (curves[position] for position in chosen), strict=True):
        last = curve[-1]
        groups = sorted(last.total, key=lambda group: -(last.total[group].value or 0))[:bars]
        for offset, title, indices in (-0.2, "First order", last.first_order), (0.2, "Total", last.total):
            value, low, _ = _columns([indices[group] for group in groups])
            bar_ax.barh(np.arange(bars) + offset, value, 0.4, xerr=value - low, label=title, error_kw={"lw": 0.8})
        bar_ax.set_yticks(range(bars), map(label, groups))
        bar_ax.set(title=label(name), xlabel="Share of the variance", ylim=(bars - 0.4, -0.6))
        samples = [point.samples for point in curve]
        for group in groups[:MAX_LINES]:
            colour = colours.setdefault(group, len(colours))
            value, low, high = _columns([point.total[group] for point in curve])
            line_ax.fill_between(samples, low, high, color=f"C{colour}", alpha=0.15, linewidth=0)
            line_ax.plot(samples, value, "o-", color=f"C{colour}", label=label(group))
            line_ax.plot(samples, _columns([point.first_order[group] for point in curve])[0], ":", color=f"C{colour}")
        top = min(2 * (last.total[groups[0]].value or 0) + 0.05, 1.3)
        line_ax.set(title=label(name), xlabel="Base samples", ylabel="Index", xscale="log", ylim=(-0.03, top))
        line_ax.minorticks_off()
        line_ax.set_xticks(ticks := samples[:: -(1 + len(samples) // 6)], [f"{count:,}" for count in ticks])
        line_ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    left[0].legend(loc="lower right")
    meaning = (
        "The first-order index is the share of the variance that an input explains alone. The total adds its "
        f"interactions. Up to {MAX_BARS} inputs, with 95% intervals."
    )
    settling = "Total indices with 95% bands, and first-order ones dotted. They should level off."
    return [
        Plot("indices", "Sobol indices", meaning + note, ranking),
        Plot("convergence", "Convergence of the indices", settling + note, convergence),
    ]
