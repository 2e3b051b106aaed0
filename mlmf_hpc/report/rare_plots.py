"""The plots of rare events: return levels and FN curves."""

from collections.abc import Iterator

import numpy as np

from mlmf_hpc.analysis.result import OutputResult, Result
from mlmf_hpc.analysis.statistics import Statistics
from mlmf_hpc.report.drawing import Plot, label, panels
from mlmf_hpc.report.plots import chosen_numbers, chosen_outputs, selection_note, trusted

# One curve for each colour in drawing.COLOURS.
MAX_CURVES = 8
# Plot up to ten million years, or 1,000 events if that is longer. A judgement: beyond any design standard.
_LEAST_FREQUENCY, _LEAST_TAIL = 1e-7, 1e-3


def return_levels(statistics: Statistics) -> Plot:
    campaign = statistics.study.campaign
    tails = np.geomspace(0.5, 1e-10, 195)
    tails = tails[tails * campaign.rate >= min(_LEAST_FREQUENCY, campaign.rate * _LEAST_TAIL)]
    (chosen, note) = chosen_numbers(statistics)
    periods = 1 / (tails * campaign.rate)
    figure, axes = panels(len(chosen))
    for ax, position, (value, low, high) in zip(axes, chosen, trusted(statistics, tails, chosen), strict=True):
        # Near its ends a curve can alternate between reliable and not, so show only the longest reliable stretch.
        shown = max(np.ma.clump_unmasked(np.ma.masked_invalid(value)), key=lambda s: s.stop - s.start, default=slice(0))
        ax.fill_between(periods[shown], low[shown], high[shown], alpha=0.25, linewidth=0)
        ax.plot(periods[shown], value[shown])
        output = campaign.outputs[position]
        ax.set(xlabel="Return period (years)", ylabel=label(output.name, output.units), xscale="log")
    caption = "The level that is exceeded once in each period, with 95% bands, where the samples support it."
    return Plot("return-levels", "Return levels", caption + note, figure)


def fn_curves(result: Result) -> Iterator[Plot]:
    for is_damage in False, True:
        own = {name: o for name, o in result.outputs.items() if o.fn_curve and bool(o.per_year) == is_damage}
        yield from [_curves(own, is_damage)] if own else []


def _curves(outputs: dict[str, OutputResult], is_damage: bool) -> Plot:
    curves = [(name, output.fn_curve or []) for name, output in outputs.items()]
    figure, [ax] = panels(1)
    for name, curve in (curves[position] for position in chosen_outputs(len(curves), MAX_CURVES)):
        steps, frequency, low, high = np.array([(p.threshold, p.frequency, *p.ci95) for p in curve]).T
        ax.fill_between(steps, np.maximum(low, frequency / 30), high, where=frequency > 0, alpha=0.2, linewidth=0)
        ax.loglog(steps, np.where(frequency > 0, frequency, np.nan), "o-", label=label(name))
    ax.legend()
    caption = "With 95% bands." + selection_note(len(curves), MAX_CURVES)
    if is_damage:
        ax.set(
            xlabel=label("Damage in one event", next(iter(outputs.values())).units),
            ylabel="Times a year that it is reached",
        )
        return Plot("damage-curves", "Exceedance of damage", caption, figure)
    ax.set(xlabel="N", ylabel="Times a year that N is reached")
    return Plot("fn-curves", "FN curves", caption, figure)
