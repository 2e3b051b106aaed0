"""The plots of a campaign's answers."""

from collections.abc import Iterator, Sequence

import numpy as np

from mlmf_hpc.analysis.result import OutputResult, Result
from mlmf_hpc.analysis.statistics import Statistics
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.report.drawing import Plot, label, panels

# Judgements of what stays legible: panels in a figure, labelled places, and return periods in a plot.
MAX_PANELS = 9
MAX_NAMED = 20
MAX_PERIODS = 4


def chosen_outputs(count: int, most: int = MAX_PANELS) -> list[int]:
    """The positions of at most `most` outputs, evenly spaced."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def chosen_numbers(statistics: Statistics) -> tuple[list[int], str]:
    """The positions of the outputs to draw, of which none is a field, and a note if some are left out."""
    numbers = np.flatnonzero(~statistics.study.is_field)
    return numbers[chosen_outputs(len(numbers))].tolist(), selection_note(len(numbers))


def selection_note(count: int, most: int = MAX_PANELS) -> str:
    return f" Shown for {most} of the {count:,} outputs, evenly chosen." if count > most else ""


def trusted(statistics: Statistics, tails: np.ndarray, chosen: list[int]) -> np.ndarray:
    """Each output's quantiles and interval ends, with NaN where proposals may bias them or a catalogue ends."""
    found, doubts = statistics.judged_quantiles(tails, chosen)
    hidden = doubts.doubtful | statistics.study.rarer_than_any_event(tails)[:, chosen]
    return np.where(hidden, np.nan, [found.value, found.low, found.high]).transpose(2, 0, 1)


def distributions(statistics: Statistics, only: int | None = None) -> Plot:
    outputs = statistics.study.campaign.outputs
    probabilities = np.linspace(0.005, 0.995, 199)
    chosen, note = chosen_numbers(statistics) if only is None else ([only], "")
    figure, axes = panels(len(chosen))
    for ax, position, (value, low, high) in zip(
        axes, chosen, trusted(statistics, 1 - probabilities, chosen), strict=True
    ):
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
    for number, group in enumerate([group for group in groups.values() if len(group) > 1][:MAX_PANELS], 1):
        group = sorted(group, key=lambda output: output.x or 0)
        found = [result.outputs[output.name] for output in group]
        if len({output.y for output in group}) > 1:
            yield _map(f"places-{number}", group, found)
        else:
            yield _line(f"places-{number}", group, found)


def _deviations(found: list[OutputResult]) -> np.ndarray:
    return np.array([o.standard_deviation.value if o.standard_deviation else np.nan for o in found])


def _return_levels(found: list[OutputResult]) -> dict[str, np.ndarray]:
    """For the few longest periods: the values and their intervals' ends."""
    by_period = sorted(zip(*(o.return_levels or () for o in found), strict=True), key=lambda row: row[0].period)
    return {
        f"{row[0].period:,.10g}-year level": np.array([(r.value, *(r.ci95 or (None, None))) for r in row], float).T
        for row in by_period[-MAX_PERIODS:]
    }


def _line(name: str, group: list[Output], found: list[OutputResult]) -> Plot:
    figure, [ax] = panels(1)
    x = np.array([output.x for output in group])
    marker = "o" if len(group) <= MAX_NAMED else ""
    curves = _return_levels(found) or {"Mean": np.array([(o.mean, *(o.ci95 or ())) for o in found], float).T}
    for colour, (title, (value, low, high)) in enumerate(curves.items()):
        ax.fill_between(x, low, high, color=f"C{colour}", alpha=0.4, linewidth=0)
        ax.plot(x, value, color=f"C{colour}", marker=marker, label=title)
    if "Mean" in curves and np.isfinite(deviation := _deviations(found)).any():
        ax.fill_between(
            x, value - deviation, value + deviation, alpha=0.15, linewidth=0, label="± 1 standard deviation"
        )
    ax.set(xlabel="x", ylabel=label("Output", group[0].units))
    ax.legend()
    return Plot(name, "Along the line", "Each output at its place. The dark bands are 95% intervals.", figure)


def _map(name: str, group: list[Output], found: list[OutputResult]) -> Plot:
    fields = {title: rows[0] for title, rows in _return_levels(found).items()}
    fields = fields or {"Mean": np.array([o.mean for o in found], float), "Standard deviation": _deviations(found)}
    fields = {
        title: values for title, values in fields.items() if title == "Mean" or np.isfinite(values).any()
    } or fields
    figure, axes = panels(len(fields), across=2, height=3.4)
    x, y = np.array([output.place for output in group]).T
    for ax, (title, values) in zip(axes, fields.items(), strict=True):
        dots = ax.scatter(x, y, c=values, s=np.clip(8000 / len(x), 8, 90))
        figure.colorbar(dots, label=label(title, group[0].units))
        ax.set(xlabel="x", ylabel="y")
        ax.margins(0.15)
        for position, output in enumerate(group if len(group) <= MAX_NAMED else ()):
            place = (x[position], y[position])
            offset = (0, -13 if position % 2 else 7)
            ax.annotate(label(output.name), place, offset, textcoords="offset points", ha="center", fontsize=7)
    return Plot(name, "On the map", "Each output at its place.", figure)
