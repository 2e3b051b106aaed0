"""The plots of rare events: return levels and FN curves."""

from collections.abc import Iterator

import numpy as np

from mlmf_hpc.driver.result import Result
from mlmf_hpc.driver.statistics import Statistics
from mlmf_hpc.report.drawing import Plot, label, panels
from mlmf_hpc.report.plots import chosen_outputs, selection_note, trusted

MAX_CURVES = 8


def return_levels(statistics: Statistics) -> Plot:
    campaign, tails = statistics.study.campaign, np.geomspace(0.5, 1e-10, 195)
    # A level that is rarer than once in ten million years interests nobody.
    tails = tails[tails * campaign.rate >= min(1e-7, campaign.rate * 1e-3)]
    chosen, periods = chosen_outputs(len(campaign.outputs)), 1 / (tails * campaign.rate)
    figure, axes = panels(len(chosen))
    for ax, position, (value, low, high) in zip(axes, chosen, trusted(statistics, tails, chosen), strict=True):
        # Only the longest unbroken stretch, since the ends of a curve can flicker in and out of trust.
        shown = max(np.ma.clump_unmasked(np.ma.masked_invalid(value)), key=lambda s: s.stop - s.start, default=slice(0))
        ax.fill_between(periods[shown], low[shown], high[shown], alpha=0.25, linewidth=0)
        ax.plot(periods[shown], value[shown])
        output = campaign.outputs[position]
        ax.set(xlabel="Return period (years)", ylabel=label(output.name, output.units), xscale="log")
    caption = "The level that is exceeded once in each period, with 95% bands, where the samples support it."
    return Plot("return-levels", "Return levels", caption + selection_note(len(campaign.outputs)), figure)


def fn_curves(result: Result) -> Iterator[Plot]:
    curves = [(name, output.fn_curve) for name, output in result.outputs.items() if output.fn_curve]
    if not curves:
        return
    figure, [ax] = panels(1)
    for name, curve in (curves[position] for position in chosen_outputs(len(curves), MAX_CURVES)):
        steps, frequency, low, high = np.array([(p.threshold, p.frequency, *p.ci95) for p in curve]).T
        ax.fill_between(steps, np.maximum(low, frequency / 30), high, where=frequency > 0, alpha=0.2, linewidth=0)
        ax.loglog(steps, np.where(frequency > 0, frequency, np.nan), "o-", label=label(name))
    ax.set(xlabel="N", ylabel="Times a year that N is reached")
    ax.legend()
    caption = "With 95% bands." + selection_note(len(curves), MAX_CURVES)
    yield Plot("fn-curves", "FN curves", caption, figure)
