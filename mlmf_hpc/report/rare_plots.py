"""The plots of rare events: return levels and FN curves."""

from collections.abc import Iterator

import numpy as np

from mlmf_hpc.analysis.result import OutputResult, Result
from mlmf_hpc.analysis.statistics import Statistics
from mlmf_hpc.report.drawing import Plot, label, panels
from mlmf_hpc.report.plots import chosen_outputs, chosen_scalars, selection_note, trusted_quantiles

# One curve for each colour in drawing.COLOURS.
MAX_CURVES = 8
# Times a year. Return levels are drawn up to ten million years, which is beyond any design standard.
_LEAST_FREQUENCY = 1e-7
# If events are very rare, the curve still reaches this exceedance probability: once in 1,000 events.
_LEAST_EXCEEDANCE = 1e-3


def _longest_stretch(values: np.ndarray) -> slice:
    """The longest run of finite values."""
    stretches = np.ma.clump_unmasked(np.ma.masked_invalid(values))
    return max(stretches, key=lambda stretch: stretch.stop - stretch.start, default=slice(0))


def return_levels(statistics: Statistics) -> Plot:
    campaign = statistics.study.campaign
    least_frequency = min(_LEAST_FREQUENCY, campaign.rate * _LEAST_EXCEEDANCE)
    exceedance = np.geomspace(0.5, 1e-10, 195)
    exceedance = exceedance[exceedance * campaign.rate >= least_frequency]
    periods = 1 / (exceedance * campaign.rate)
    chosen, note = chosen_scalars(statistics)
    figure, axes = panels(len(chosen))
    curves = trusted_quantiles(statistics, exceedance, chosen)
    for ax, position, (value, low, high) in zip(axes, chosen, curves, strict=True):
        # Near its ends a curve can alternate between reliable and not.
        shown = _longest_stretch(value)
        ax.fill_between(periods[shown], low[shown], high[shown], alpha=0.25, linewidth=0)
        ax.plot(periods[shown], value[shown])
        output = campaign.outputs[position]
        ax.set(xlabel="Return period (years)", ylabel=label(output.name, output.units), xscale="log")
    caption = "The level that is exceeded once in each period, with 95% bands, where the samples support it."
    return Plot("return-levels", "Return levels", caption + note, figure)


def fn_curves(result: Result) -> Iterator[Plot]:
    with_curves = {name: output for name, output in result.outputs.items() if output.fn_curve}
    damages = {name: output for name, output in with_curves.items() if output.per_year}
    others = {name: output for name, output in with_curves.items() if name not in damages}
    if others:
        yield _curves(others, is_damage=False)
    if damages:
        yield _curves(damages, is_damage=True)


def _curves(outputs: dict[str, OutputResult], is_damage: bool) -> Plot:
    curves = [(name, output.fn_curve or []) for name, output in outputs.items()]
    figure, [ax] = panels(1)
    for position in chosen_outputs(len(curves), MAX_CURVES):
        name, curve = curves[position]
        thresholds = np.array([point.threshold for point in curve])
        frequency = np.array([point.frequency for point in curve])
        low, high = np.array([point.ci95 for point in curve]).T
        ax.fill_between(thresholds, np.maximum(low, frequency / 30), high, where=frequency > 0, alpha=0.2, linewidth=0)
        ax.loglog(thresholds, np.where(frequency > 0, frequency, np.nan), "o-", label=label(name))
    ax.legend()
    caption = "With 95% bands." + selection_note(len(curves), MAX_CURVES)
    if is_damage:
        units = next(iter(outputs.values())).units
        ax.set(xlabel=label("Damage in one event", units), ylabel="Times a year that it is reached")
        return Plot("damage-curves", "Exceedance of damage", caption, figure)
    ax.set(xlabel="N", ylabel="Times a year that N is reached")
    return Plot("fn-curves", "FN curves", caption, figure)
