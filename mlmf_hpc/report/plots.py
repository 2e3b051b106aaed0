"""The plots of a campaign's answers."""

from collections.abc import Iterator, Sequence

import numpy as np

from mlmf_hpc.config.campaign import Output
from mlmf_hpc.driver.result import Result
from mlmf_hpc.driver.statistics import Statistics
from mlmf_hpc.report.drawing import Plot, label, panels

MAX_PANELS = 9
MAX_NAMED = 20


def chosen_outputs(count: int, most: int = MAX_PANELS) -> list[int]:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def selection_note(count: int, most: int = MAX_PANELS) -> str:
    return f" Shown for {most} of the {count:,} outputs, evenly chosen." if count > most else ""


def distributions(statistics: Statistics) -> Plot:
    outputs, probabilities = statistics.study.campaign.outputs, np.linspace(0.005, 0.995, 199)
    chosen = chosen_outputs(len(outputs))
    found = statistics.quantiles(1 - probabilities, chosen)
    figure, axes = panels(len(chosen))
    for ax, position, value, half in zip(axes, chosen, found.value.T, found.half_width.T, strict=True):
        ax.fill_betweenx(probabilities, value - half, value + half, alpha=0.25, linewidth=0)
        ax.plot(value, probabilities)
        ax.set(xlabel=label(outputs[position].name, outputs[position].units), ylabel="Probability", ylim=(0, 1))
    caption = "The probability of not exceeding each value, with 95% bands, as far as the samples support it."
    return Plot("distributions", "Distributions", caption + selection_note(len(outputs)), figure)


def places(outputs: Sequence[Output], result: Result) -> Iterator[Plot]:
    """One plot for each group of outputs that share their units and their kind of place."""
    groups: dict[tuple[int, str | None], list[Output]] = {}
    for output in outputs:
        if output.place:
            groups.setdefault((len(output.place), output.units), []).append(output)
    for number, group in enumerate([group for group in groups.values() if len(group) > 1][:MAX_PANELS], 1):
        group = sorted(group, key=lambda output: output.x or 0)
        found = [result.outputs[output.name] for output in group]
        mean, interval = np.array([o.mean for o in found], float), np.array([o.ci95 for o in found], float)
        deviation = np.array([o.standard_deviation.value if o.standard_deviation else np.nan for o in found])
        on_map = len({output.y for output in group}) > 1
        draw = _map if on_map else _line
        yield draw(f"places-{number}", group, mean, (interval[:, 1] - interval[:, 0]) / 2, deviation)


def _line(name: str, group: list[Output], mean: np.ndarray, half: np.ndarray, deviation: np.ndarray) -> Plot:
    figure, [ax] = panels(1)
    x = np.array([output.x for output in group])
    ax.fill_between(x, mean - deviation, mean + deviation, alpha=0.15, linewidth=0, label="± 1 standard deviation")
    ax.fill_between(x, mean - half, mean + half, color="C0", alpha=0.5, linewidth=0, label="95% interval of the mean")
    ax.plot(x, mean, marker="o" if len(x) <= MAX_NAMED else "", label="Mean")
    ax.set(xlabel="x", ylabel=label("Output", group[0].units))
    ax.legend()
    return Plot(name, "Along the line", "Each output's mean and spread, at its place.", figure)


def _map(name: str, group: list[Output], mean: np.ndarray, half: np.ndarray, deviation: np.ndarray) -> Plot:
    figure, axes = panels(2, height=3.4)
    x, y = np.array([output.place for output in group]).T
    for ax, values, title in zip(axes, (mean, deviation), ("Mean", "Standard deviation"), strict=True):
        dots = ax.scatter(x, y, c=values, s=np.clip(8000 / len(x), 8, 90))
        figure.colorbar(dots, label=label(title, group[0].units))
        ax.set(xlabel="x", ylabel="y")
        ax.margins(0.15)
        for output, place in zip(group if len(group) <= MAX_NAMED else (), zip(x, y, strict=True), strict=False):
            ax.annotate(label(output.name), place, (0, 7), textcoords="offset points", ha="center", fontsize=7)
    return Plot(name, "On the map", "Each output's mean and spread, at its place.", figure)
