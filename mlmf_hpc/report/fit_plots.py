"""Diagnostic plots of fits."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.extremes.copula_fit import CopulaFit, fit_copula
from mlmf_hpc.extremes.univariate import Fit, fit_gpd
from mlmf_hpc.fitting.fits import JointAnswers
from mlmf_hpc.report.drawing import Plot, label, panels
from mlmf_hpc.store.directory import slug

# More dots make a larger file, and mostly overlap.
MAX_DOTS = 5000
# Standard errors from an estimate to either end of its 95% interval.
_Z_95 = 1.96


def of_tail(fit: Fit, name: str, values: Array, per_year: float | None) -> Iterator[Plot]:
    """`values` are all the events, below the threshold too. `per_year` is the yearly rate of the fitted ones."""
    figure, (quantile_ax, level_ax) = panels(2, height=3.4)
    observed = np.sort(fit.values)[::-1]
    # Weibull's plotting positions.
    observed_exceedance = np.arange(1, len(observed) + 1) / (len(observed) + 1)
    quantile_ax.plot(fit.isf(observed_exceedance), observed, ".")
    quantile_ax.axline((observed[0], observed[0]), slope=1, color="grey", linewidth=1)
    quantile_ax.set(xlabel="Fitted quantile", ylabel=label(name), title="Quantiles")

    exceedance = np.geomspace(0.9, observed_exceedance[0] / 30, 16)
    levels = [fit.level(probability) for probability in exceedance.tolist()]
    low, high = np.array([level.ci95 or (None, None) for level in levels], dtype=float).T
    rate = per_year or 1
    periods = 1 / (exceedance * rate)
    level_ax.fill_between(periods, low, high, alpha=0.2, linewidth=0)
    level_ax.semilogx(periods, [level.value for level in levels])
    level_ax.plot(1 / (observed_exceedance * rate), observed, "k.")
    period_units = "years" if per_year else "fitted values"
    level_ax.set(xlabel=f"Return period ({period_units})", title="Return levels, with 95% band")
    yield Plot(f"fit-{slug(name)}", name, "", figure)
    if not fit.is_gev:
        yield _threshold_choice(values, fit.origin, name)


def _threshold_choice(values: Array, chosen: float, name: str) -> Plot:
    """The mean residual life plot, and the stability of the shape (Coles 2001, section 4.3)."""
    lowest = np.quantile(values, 0.5 * np.mean(values <= chosen))
    highest = np.sort(values)[-10]
    thresholds = []
    mean_excesses = []
    shapes = []
    for threshold in np.linspace(lowest, highest, 25):
        with suppress(InputError):
            fit = fit_gpd(values, threshold)
            excesses = fit.values - threshold
            shapes.append((fit.parameters["shape"], fit.standard_errors["shape"]))
            mean_excesses.append((excesses.mean(), excesses.std() / np.sqrt(len(excesses))))
            thresholds.append(threshold)
    figure, (excess_ax, shape_ax) = panels(2, height=3.4)
    for ax, estimates, title in (
        (excess_ax, mean_excesses, "Mean excess: straight above a good threshold"),
        (shape_ax, shapes, "Shape: constant above a good threshold"),
    ):
        value, error = np.array(estimates, dtype=float).reshape(-1, 2).T
        ax.fill_between(thresholds, value - _Z_95 * error, value + _Z_95 * error, alpha=0.2, linewidth=0)
        ax.plot(thresholds, value, ".-")
        ax.axvline(chosen, color="grey", linestyle=":")
        ax.set(xlabel=f"Threshold of {label(name)}", title=title)
    return Plot(f"threshold-{slug(name)}", name, "", figure)


def of_copula(fit: CopulaFit, names: Sequence[str]) -> Plot:
    figure, (scores_ax, exceedance_ax, correlation_ax) = panels(3, height=3.2)
    # As probabilities: from the median to where about ten pairs lie beyond.
    highest = max(1 - 10 / len(fit.u), 0.6)
    thresholds = special.expit(np.linspace(0, special.logit(highest), 12))
    _draw_normal_scores(scores_ax, fit, names)
    _draw_conditional_exceedance(exceedance_ax, fit, thresholds)
    _draw_correlations(correlation_ax, fit, thresholds)
    return Plot("dependence-" + "-".join(map(slug, names)), "Dependence", "", figure)


def _draw_normal_scores(ax: Axes, fit: CopulaFit, names: Sequence[str]) -> None:
    step = math.ceil(len(fit.u) / MAX_DOTS)
    u = fit.u[::step]
    v = fit.v[::step]
    simulated = fit.copula.transform(np.random.default_rng(0).uniform(1e-9, 1, (len(u), 2)))
    ax.plot(*special.ndtri(simulated.T), ".", color="C1", markersize=2, label="Simulated")
    ax.plot(special.ndtri(u), special.ndtri(v), ".", color="C0", markersize=2, label="Data")
    ax.set(xlabel=label(names[0]), ylabel=label(names[1]), title="Normal scores")
    ax.legend(markerscale=4)


def _draw_conditional_exceedance(ax: Axes, fit: CopulaFit, thresholds: Array) -> None:
    lower_of_pair = np.minimum(fit.u, fit.v)
    observed = [np.mean(lower_of_pair > threshold) / (1 - threshold) for threshold in thresholds]
    ax.plot(thresholds, observed, "o")
    ax.plot(thresholds, fit.copula.both_exceed(thresholds, thresholds) / (1 - thresholds))
    ax.set(xlabel="Threshold, as a probability", title="Chance that one exceeds if the other does", ylim=(0, 1))


def _draw_correlations(ax: Axes, fit: CopulaFit, thresholds: Array) -> None:
    for threshold in thresholds.tolist():
        with suppress(InputError):
            normal = fit_copula(fit.u, fit.v, "gaussian", threshold)
            half_width = _Z_95 * (normal.standard_errors["correlation"] or 0)
            ax.errorbar(threshold, normal.parameters["correlation"], half_width, fmt="o", color="C0")
    ax.set(xlabel="Threshold, as a probability", title="Normal correlation above it")


def of_curves(answers: JointAnswers) -> Plot:
    figure, [ax] = panels(1)
    for curve in answers.curves:
        (first, x), (second, y) = curve["values"].items()
        ax.plot(x, y, label=f"{curve['period']:g} years")
        ax.set(xlabel=label(first), ylabel=label(second), title="Joint exceedance")
    ax.legend()
    return Plot("joint-exceedance", "Joint exceedance", "", figure)
