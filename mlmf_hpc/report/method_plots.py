"""The plots of how a campaign got its answers, and what that cost."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mlmf_hpc.analysis.result import Result
from mlmf_hpc.analysis.statistics import Statistics
from mlmf_hpc.analysis.warnings import HEAVY_KURTOSIS
from mlmf_hpc.control import forecast
from mlmf_hpc.estimators import levels
from mlmf_hpc.report.drawing import Plot, label, panels
from mlmf_hpc.report.plots import chosen_outputs, selection_note

# One line for each colour in drawing.COLOURS.
MAX_LINES = 8
# Longer times are shown in hours. A judgement of readability.
_HOURS_ABOVE_SECONDS = 7200


def _by_level(ax: Axes, statistics: Statistics, rows: list[np.ndarray], title: str, style: str = "o-") -> None:
    ticks = [level.level for level in statistics.levels]
    for colour, output in enumerate(chosen_outputs(len(statistics.names), MAX_LINES)):
        values = np.array([row[output] for row in rows], dtype=float)
        ax.plot(
            ticks,
            np.where(values > 0, values, np.nan),
            style,
            color=f"C{colour}",
            label=label(statistics.names[output]),
        )
    ax.set(xlabel="Level", xticks=ticks, title=title, yscale="log")


def by_level(statistics: Statistics) -> Plot:
    figure, (mean, variance, kurtosis) = panels(3)
    _by_level(mean, statistics, list(np.abs(statistics.of_mean.level_means)), "Size of the mean")
    _by_level(variance, statistics, [level.variance for level in statistics.levels], "Variance")
    _by_level(kurtosis, statistics, [level.kurtosis for level in statistics.levels], "Kurtosis")
    kurtosis.axhline(HEAVY_KURTOSIS, color="grey", linestyle=":")
    figure.legend(*mean.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    caption = (
        "Statistics of the coarsest level, and of each finer level's difference from the one below. The mean and "
        "variance should fall. A kurtosis above the dotted line means that a few samples dominate the variance."
    )
    return Plot("levels", "By level", caption + selection_note(len(statistics.names), MAX_LINES), figure)


def correlations(statistics: Statistics) -> Iterator[Plot]:
    hierarchy = statistics.study.hierarchy
    data = statistics.of_mean.data
    steps = range(len(hierarchy.levels))
    found = {
        model: [levels.correlations(data, hierarchy, model, step, statistics.lengths) for step in steps]
        for model in list(hierarchy.models)[1:]
    }
    found = {model: pairs for model, pairs in found.items() if any(pair is not None for pair in pairs)}
    if not found:
        return
    figure, axes = panels(len(found))
    for ax, (model, pairs) in zip(axes, found.items(), strict=True):
        sizes = np.abs([np.full((2, data.width), np.nan) if pair is None else pair for pair in pairs])
        for colour, output in enumerate(chosen_outputs(data.width, MAX_LINES)):
            ax.plot(hierarchy.levels, sizes[:, 0, output], "x--", color=f"C{colour}", label="Plain" * (not colour))
            ax.plot(hierarchy.levels, sizes[:, 1, output], "o-", color=f"C{colour}", label="Modified" * (not colour))
        ax.set(xlabel="Level", xticks=hierarchy.levels, ylabel="Size of the correlation", title=label(model))
        ax.ticklabel_format(useOffset=False)
    axes[0].legend()
    caption = (
        "The correlation between the level differences of each low-fidelity model and of the high-fidelity model, "
        "with outputs coloured as above. The modified correlation weights the low-fidelity model's two levels for "
        "the best match. The nearer to 1, the greater the saving."
    )
    yield Plot("correlations", "Correlation by level", caption, figure)


def effort(result: Result) -> Plot:
    """Plot the runs by level, the variance by round, and how the allocated core-time was used."""
    judged = [record for record in result.by_round if record.variance_over_target]
    judged = judged if len(judged) > 1 else []
    figure, [*axes, held] = panels(1 + (len(result.runs) > 1) + bool(judged), height=2.7 if judged else 1.5)
    if len(result.runs) > 1:
        for model, style in zip(dict.fromkeys(run.model for run in result.runs), cycle(["o-", "x--", "+:"])):
            runs = [run for run in result.runs if run.model == model]
            axes[0].plot([run.level for run in runs], [run.count for run in runs], style, label=label(model))
        axes[0].set(xlabel="Level", yscale="log", title="Runs", xticks=sorted({run.level for run in result.runs}))
        axes[0].legend()
    if judged:
        axes[-1].plot([r.round for r in judged], [r.variance_over_target or 0 for r in judged], "o-")
        axes[-1].axhline(1, color="grey", linestyle=":")
        axes[-1].set(xlabel="Round", yscale="log", title="Variance over its target")
        axes[-1].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    spent = result.core_seconds
    unit, size = ("core-hours", 3600) if spent.allocated > _HOURS_ABOVE_SECONDS else ("core-seconds", 1)
    parts = {
        "Idle or\nstarting": max(spent.allocated - spent.models - spent.lost, 0),
        "Lost": spent.lost,
        "Models": spent.models,
    }
    held.barh(list(parts), np.array(list(parts.values())) / size)
    held.set(xlabel=unit, title="Use of the allocation")
    return Plot(
        "effort", "Runs, rounds and core-time", "The variance is that of the worst output." * bool(judged), figure
    )


def costs(statistics: Statistics, result: Result) -> Plot:
    names = [
        "mc",
        *["mlmc"] * (len(statistics.study.campaign.levels) > 1),
        *["mlmf"] * (len(statistics.study.campaign.models) > 1),
    ]
    found = forecast.forecasts(statistics, names, np.geomspace(0.1, 10, 9).tolist(), 1)
    epsilon = statistics.study.target.epsilon
    scale = epsilon if isinstance(epsilon, float) else 1.0
    figure, [ax] = panels(1)
    for name in names:
        if own := [entry for entry in found if entry.estimator == name]:
            ax.loglog([entry.factor * scale for entry in own], [entry.core_hours for entry in own], label=name.upper())
    if result.status == "converged":
        ax.plot(scale, result.core_seconds.models / 3600, "k*", markersize=9, label="This campaign")
    ax.set(
        xlabel="ε" if isinstance(epsilon, float) else "ε, relative to this campaign's", ylabel="Core-hours in models"
    )
    ax.legend()
    return Plot("costs", "Cost against ε", "The lines are forecasts from this campaign's variances and costs.", figure)
