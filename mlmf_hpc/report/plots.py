"""The plots of a campaign's answers."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from mlmf_hpc.analysis.result import OutputResult, Result
from mlmf_hpc.analysis.statistics import Statistics
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.inference.statistics.interval import Doubt
from mlmf_hpc.report.drawing import Plot, label, panels

# Panels in a figure: three rows of three.
MAX_PANELS = 9
# Places that are each marked or named. With more, the names would overlap.
MAX_NAMED = 20
# Return periods in a plot. Each has a band or a panel of its own.
MAX_PERIODS = 4


def chosen_outputs(count: int, most: int = MAX_PANELS) -> list[int]:
    """The positions of at most `most` outputs, evenly spaced."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def chosen_scalars(statistics: Statistics) -> tuple[list[int], str]:
    """The positions of the outputs to draw, of which none is a field, and a note if some are left out."""
    scalars = np.flatnonzero(~statistics.study.is_field)
    return scalars[chosen_outputs(len(scalars))].tolist(), selection_note(len(scalars))


def selection_note(count: int, most: int = MAX_PANELS) -> str:
    if count <= most:
        return ""
    return f" Shown for {most} of the {count:,} outputs, evenly chosen."


def trusted_quantiles(statistics: Statistics, exceedance: np.ndarray, chosen: list[int]) -> np.ndarray:
    """Each output's quantiles and interval ends, with NaN where proposals may bias them or a catalogue ends.

    `exceedance` holds the probabilities of exceeding them. The result is by output, (value, low, high) and probability.
    """
    quantiles = statistics.quantiles(exceedance, chosen)
    is_hidden = quantiles.has(Doubt.BIASED) | quantiles.has(Doubt.RAREST_EVENT)
    return np.where(is_hidden, np.nan, quantiles.ends)[..., chosen].transpose(2, 0, 1)


def distributions(statistics: Statistics, only: int | None = None) -> Plot:
    outputs = statistics.study.campaign.outputs
    probabilities = np.linspace(0.005, 0.995, 199)
    if only is None:
        chosen, note = chosen_scalars(statistics)
    else:
        chosen = [only]
        note = ""
    figure, axes = panels(len(chosen))
    curves = trusted_quantiles(statistics, 1 - probabilities, chosen)
    for ax, position, (value, low, high) in zip(axes, chosen, curves, strict=True):
        ax.fill_betweenx(probabilities, low, high, alpha=0.25, linewidth=0)
        ax.plot(value, probabilities)
        ax.set(xlabel=label(outputs[position].name, outputs[position].units), ylabel="Probability", ylim=(0, 1))
    caption = "The probability of not exceeding each value, with 95% bands, as far as the samples support it."
    return Plot("distributions", "Distributions", caption + note, figure)


def places(outputs: Sequence[Output], result: Result) -> Iterator[Plot]:
    """One plot for each group of outputs that have the same units and number of coordinates."""
    groups: dict[tuple[int, str | None], list[Output]] = {}
    for output in outputs:
        if output.place:
            groups.setdefault((len(output.place), output.units), []).append(output)
    of_several_places = [group for group in groups.values() if len(group) > 1]
    for number, group in enumerate(of_several_places[:MAX_PANELS], 1):
        group = sorted(group, key=lambda output: output.x or 0)
        results = [result.outputs[output.name] for output in group]
        if len({output.y for output in group}) > 1:
            yield _map(f"places-{number}", group, results)
        else:
            yield _line(f"places-{number}", group, results)


def _deviations(results: list[OutputResult]) -> np.ndarray:
    deviations = np.full(len(results), np.nan)
    for position, output in enumerate(results):
        if output.standard_deviation:
            deviations[position] = output.standard_deviation.value
    return deviations


def with_ends(estimates: Iterable[Any]) -> np.ndarray:
    """Three rows: each estimate's `value`, and the two ends of its `ci95`. What is not known is NaN."""
    rows = []
    for estimate in estimates:
        low, high = estimate.ci95 or (None, None)
        rows.append((estimate.value, low, high))
    return np.array(rows, float).T


def _return_levels(results: list[OutputResult]) -> dict[str, np.ndarray]:
    """For the few longest periods, by title: the values and their intervals' ends."""
    by_output = [output.return_levels or () for output in results]
    by_period = sorted(zip(*by_output, strict=True), key=lambda levels: levels[0].period)
    return {f"{levels[0].period:,.10g}-year level": with_ends(levels) for levels in by_period[-MAX_PERIODS:]}


def _line(name: str, group: list[Output], results: list[OutputResult]) -> Plot:
    figure, [ax] = panels(1)
    x = np.array([output.x for output in group])
    marker = "o" if len(group) <= MAX_NAMED else ""
    curves = _return_levels(results)
    if not curves:
        curves["Mean"] = np.array([(output.mean, *(output.ci95 or ())) for output in results], float).T
    for colour, (title, (value, low, high)) in enumerate(curves.items()):
        ax.fill_between(x, low, high, color=f"C{colour}", alpha=0.4, linewidth=0)
        ax.plot(x, value, color=f"C{colour}", marker=marker, label=title)
    deviations = _deviations(results)
    if "Mean" in curves and np.isfinite(deviations).any():
        means = curves["Mean"][0]
        ax.fill_between(
            x, means - deviations, means + deviations, alpha=0.15, linewidth=0, label="± 1 standard deviation"
        )
    ax.set(xlabel="x", ylabel=label("Output", group[0].units))
    ax.legend()
    return Plot(name, "Along the line", "Each output at its place. The dark bands are 95% intervals.", figure)


def _mapped_statistics(results: list[OutputResult]) -> dict[str, np.ndarray]:
    """By title: the return levels, or without them the mean and the standard deviation."""
    levels = {title: rows[0] for title, rows in _return_levels(results).items()}
    if levels:
        supported = {title: values for title, values in levels.items() if np.isfinite(values).any()}
        return supported or levels
    moments = {"Mean": np.array([output.mean for output in results], float)}
    deviations = _deviations(results)
    if np.isfinite(deviations).any():
        moments["Standard deviation"] = deviations
    return moments


def _map(name: str, group: list[Output], results: list[OutputResult]) -> Plot:
    by_title = _mapped_statistics(results)
    figure, axes = panels(len(by_title), across=2, height=3.4)
    x, y = np.array([output.place for output in group]).T
    for ax, (title, values) in zip(axes, by_title.items(), strict=True):
        dots = ax.scatter(x, y, c=values, s=np.clip(8000 / len(x), 8, 90))
        figure.colorbar(dots, label=label(title, group[0].units))
        ax.set(xlabel="x", ylabel="y")
        ax.margins(0.15)
        if len(group) > MAX_NAMED:
            continue
        for position, output in enumerate(group):
            place = (x[position], y[position])
            # In points. Names go above and below in turn, so that neighbours do not collide.
            rise = -13 if position % 2 else 7
            ax.annotate(label(output.name), place, (0, rise), textcoords="offset points", ha="center", fontsize=7)
    return Plot(name, "On the map", "Each output at its place.", figure)
