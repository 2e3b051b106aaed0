"""Diagnostic plots of a bivariate fit."""

from collections.abc import Iterator, Sequence

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.extremes.bivariate import BivariateFit
from mlmf_hpc.extremes.copula_fit import ranks
from mlmf_hpc.extremes.multifidelity import Comparison
from mlmf_hpc.report.drawing import Plot, label, panels
from mlmf_hpc.report.fit_plots import MAX_DOTS
from mlmf_hpc.store.directory import slug


def of_maxima(fit: BivariateFit, comparison: Comparison | None, thresholds: Sequence[float]) -> Iterator[Plot]:
    yield _dependence(fit)
    if comparison:
        yield _exceedance(comparison, thresholds)


def _pickands_from_ranks(pairs: Array, t: Array) -> Array:
    """Pickands' dependence function, by Capéraà, Fougères and Genest (1997), and made to equal 1 at both ends."""
    y1 = -np.log(ranks(pairs[0]))
    y2 = -np.log(ranks(pairs[1]))
    mean_logs = [np.log(np.minimum(y1 / share, y2 / (1 - share))).mean() for share in t]
    end_correction = t * np.log(y1).mean() + (1 - t) * np.log(y2).mean()
    return np.exp(end_correction - mean_logs)


def _dependence(fit: BivariateFit) -> Plot:
    figure, (pairs_ax, function_ax) = panels(2, height=3.4)
    first, second = fit.columns
    table = np.array(list(fit.columns.values()))
    pairs = table[:, ~np.isnan(table).any(axis=0)]
    pairs_ax.plot(pairs[1, :MAX_DOTS], pairs[0, :MAX_DOTS], ".")
    pairs_ax.set(xlabel=label(second), ylabel=label(first), title="Pairs")
    t = np.linspace(0.005, 0.995, 199)
    function_ax.plot(t, fit.dependence.pickands(t, list(fit.parameters.values())), label=fit.model)
    function_ax.plot(t, _pickands_from_ranks(pairs, t), "--", label="From the ranks")
    # Every dependence function lies within this triangle.
    function_ax.plot([0, 0.5, 1, 0], [1, 0.5, 1, 1], color="grey", linewidth=1)
    function_ax.set(xlabel="t", ylabel="A(t)", title="Dependence function: 1 if independent")
    function_ax.legend(loc="lower left")
    return Plot(f"bivariate-{slug(first)}-{slug(second)}", "Dependence", "", figure)


def _exceedance(comparison: Comparison, thresholds: Sequence[float]) -> Plot:
    figure, [ax] = panels(1)
    name = next(iter(comparison.fit.columns))
    maxima = comparison.fit.separate[0].values
    count = len(maxima)
    observed = np.sort(maxima)[::-1][:MAX_DOTS]
    levels = np.linspace(min(observed[-1], *thresholds), max(observed[0], *thresholds), 40).tolist()
    for title, tail in ("Multifidelity", comparison.multifidelity), ("Baseline", comparison.baseline):
        ax.semilogy(levels, [tail.probability(level) for level in levels], label=title)
        low, high = np.array([tail.ci95(level) for level in levels]).T
        ax.fill_between(levels, low, high, alpha=0.2, linewidth=0)
    ax.plot(observed, np.arange(1, len(observed) + 1) / (count + 1), "k.", label="Data")
    least = min(max(comparison.multifidelity.probability(levels[-1]), 1e-9), 1 / count)
    ax.set(xlabel=label(name), ylabel="Chance of exceeding", ylim=(least / 30, 1.2), title="With 95% bands")
    ax.legend()
    return Plot(f"exceedance-{slug(name)}", name, "", figure)
