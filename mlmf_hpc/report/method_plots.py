"""The plots of how a campaign got its answers, and what that cost."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mlmf_hpc.analysis.core_use import CoreUse
from mlmf_hpc.analysis.result import Result
from mlmf_hpc.analysis.statistics import Statistics
from mlmf_hpc.control import forecast
from mlmf_hpc.inference import levels
from mlmf_hpc.report.drawing import Plot, label, panels
from mlmf_hpc.report.plots import chosen_outputs, selection_note

# One line for each colour in drawing.COLOURS.
MAX_LINES = 8
# Core-seconds. Longer times are shown in hours, as `formatting.duration` shows them.
_HOURS_ABOVE_SECONDS = 7200
# The steps in a plot against time: about one for every two points of its width.
_TIME_BINS = 300


def _by_level(ax: Axes, statistics: Statistics, rows: list[np.ndarray], title: str) -> None:
    ticks = [level.level for level in statistics.levels]
    for colour, output in enumerate(chosen_outputs(len(statistics.names), MAX_LINES)):
        values = np.array([row[output] for row in rows], dtype=float)
        positive = np.where(values > 0, values, np.nan)
        ax.plot(ticks, positive, "o-", color=f"C{colour}", label=label(statistics.names[output]))
    ax.set(xlabel="Level", xticks=ticks, title=title, yscale="log")


def by_level(statistics: Statistics) -> Plot:
    figure, (mean, variance, kurtosis) = panels(3)
    _by_level(mean, statistics, list(np.abs(statistics.steps)), "Size of the mean")
    _by_level(variance, statistics, [level.variance for level in statistics.levels], "Variance")
    _by_level(kurtosis, statistics, [level.kurtosis for level in statistics.levels], "Kurtosis")
    kurtosis.axhline(statistics.study.tuning.heavy_kurtosis, color="grey", linestyle=":")
    figure.legend(*mean.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    caption = (
        "Statistics of the coarsest level, and of each finer level's difference from the one below. The mean and "
        "variance should fall. A kurtosis above the dotted line means that a few samples dominate the variance."
    )
    return Plot("levels", "By level", caption + selection_note(len(statistics.names), MAX_LINES), figure)


def correlations(statistics: Statistics) -> Iterator[Plot]:
    hierarchy = statistics.study.hierarchy
    data = statistics.scalars.of_value.quantity
    steps = range(len(hierarchy.levels))
    sizes_by_model = {}  # each by level, kind (plain or modified) and output
    for model in list(hierarchy.models)[1:]:
        pairs = [levels.correlations(data, hierarchy, model, step, statistics.lengths) for step in steps]
        if any(pair is not None for pair in pairs):
            unknown = np.full((2, data.width), np.nan)
            sizes_by_model[model] = np.abs([unknown if pair is None else pair for pair in pairs])
    if not sizes_by_model:
        return
    figure, axes = panels(len(sizes_by_model))
    for ax, (model, sizes) in zip(axes, sizes_by_model.items(), strict=True):
        for colour, output in enumerate(chosen_outputs(data.width, MAX_LINES)):
            [plain] = ax.plot(hierarchy.levels, sizes[:, 0, output], "x--", color=f"C{colour}")
            [modified] = ax.plot(hierarchy.levels, sizes[:, 1, output], "o-", color=f"C{colour}")
            if colour == 0:
                plain.set_label("Plain")
                modified.set_label("Modified")
        ax.set(xlabel="Level", xticks=hierarchy.levels, ylabel="Size of the correlation", title=label(model))
        ax.ticklabel_format(useOffset=False)
    axes[0].legend()
    caption = (
        "The correlation between the level differences of each low-fidelity model and of the high-fidelity model, "
        "with outputs coloured as above. The modified correlation weights the low-fidelity model's two levels for "
        "the best match. The nearer to 1, the greater the saving."
    )
    yield Plot("correlations", "Correlation by level", caption, figure)


def effort(result: Result, use: CoreUse | None) -> Plot:
    """Plot the runs by level, the variance by round, and how the allocated core-time was used."""
    variances = [(entry.round, entry.variance_over_target) for entry in result.by_round if entry.variance_over_target]
    shows_runs = len(result.runs) > 1
    shows_rounds = len(variances) > 1
    height = 2.7 if shows_rounds else 2.0
    figure, axes = panels(1 + int(shows_runs) + int(shows_rounds), height=height)
    caption = ""
    if shows_runs:
        _draw_runs(axes[0], result)
    if shows_rounds:
        _draw_rounds(axes[-2], variances)
        caption = "The variance is that of the worst output."
    if use:
        caption += " Other is unrecorded: a driver's own job, the ends of jobs, and a killed driver's last work."
    _draw_core_time(axes[-1], result, use)
    return Plot("effort", "Runs, rounds and core-time", caption.strip(), figure)


def _draw_runs(ax: Axes, result: Result) -> None:
    runs = result.runs
    models = dict.fromkeys(run.model for run in runs)
    for model, style in zip(models, cycle(["o-", "x--", "+:"])):
        of_model = [run for run in runs if run.model == model]
        ax.plot([run.level for run in of_model], [run.count for run in of_model], style, label=label(model))
    ax.set(xlabel="Level", yscale="log", title="Runs", xticks=sorted({run.level for run in runs}))
    ax.legend()


def _draw_rounds(ax: Axes, variances: list[tuple[int, float]]) -> None:
    """`variances` holds pairs of a round and its variance over the target."""
    ax.plot([number for number, _ in variances], [variance for _, variance in variances], "o-")
    ax.axhline(1, color="grey", linestyle=":")
    ax.set(xlabel="Round", yscale="log", title="Variance over its target")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _draw_core_time(ax: Axes, result: Result, use: CoreUse | None) -> None:
    spent = result.core_seconds
    if use:
        shares = use.shares(spent)
    else:
        idle = max(spent.allocated - spent.models - spent.lost, 0)
        shares = {"Models": spent.models, "Lost": spent.lost, "Idle or\nstarting": idle}
    times = np.array(list(shares.values()), dtype=float)
    unit = "core-seconds"
    if spent.allocated > _HOURS_ABOVE_SECONDS:
        times /= 3600
        unit = "core-hours"
    ax.barh(list(shares), times)
    ax.invert_yaxis()
    ax.set(xlabel=unit, title="Use of the allocation")


def cores_in_use(use: CoreUse) -> Plot:
    timeline = use.timeline(_TIME_BINS)
    unit, seconds = ("hours", 3600) if timeline.edges[-1] > _HOURS_ABOVE_SECONDS else ("seconds", 1)
    figure, [ax] = panels(1, height=2.0)
    figure.set_figwidth(9)
    below = np.zeros(_TIME_BINS)
    states = {"Working": timeline.working, "Starting": timeline.starting, "Idle": timeline.idle}
    for state, cores in states.items():
        ax.stairs(below + cores, timeline.edges / seconds, baseline=below, fill=True, label=state)
        below = below + cores
    for moment in timeline.breaks:
        ax.axvline(moment / seconds, color="grey", linestyle=":")
    ax.set(xlabel=f"Time since the first worker started ({unit})", ylabel="Cores", ylim=(0, None))
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    caption = "The cores that workers and jobs held. Waiting in the queue holds none."
    if len(timeline.breaks):
        caption += " A dotted line marks a long stop, which is left out."
    return Plot("cores", "Cores in use over time", caption, figure)


def costs(statistics: Statistics, result: Result) -> Plot:
    estimators = ["mc"]
    if len(statistics.study.campaign.levels) > 1:
        estimators.append("mlmc")
    if len(statistics.study.campaign.models) > 1:
        estimators.append("mlmf")
    forecasts = forecast.forecasts(statistics, estimators, np.geomspace(0.1, 10, 9).tolist(), 1)
    epsilon = statistics.study.campaign.target.epsilon
    if isinstance(epsilon, float):
        scale = epsilon
        x_label = "ε"
    else:
        scale = 1.0
        x_label = "ε, relative to this campaign's"
    figure, [ax] = panels(1)
    for estimator in estimators:
        curve = [entry for entry in forecasts if entry.estimator == estimator]
        if curve:
            epsilons = [entry.factor * scale for entry in curve]
            ax.loglog(epsilons, [entry.core_hours for entry in curve], label=estimator.upper())
    if result.status == "converged":
        ax.plot(scale, result.core_seconds.models / 3600, "k*", markersize=9, label="This campaign")
    ax.set(xlabel=x_label, ylabel="Core-hours in models")
    ax.legend()
    return Plot("costs", "Cost against ε", "The lines are forecasts from this campaign's variances and costs.", figure)
