"""Diagnostic plots of fits."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from scipy import special

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.extremes.copula_fit import CopulaFit, fit_copula
from mlmf_hpc.extremes.univariate import Fit, fit_gpd
from mlmf_hpc.fitting.fits import JointAnswers
from mlmf_hpc.report.drawing import Plot, label, panels
from mlmf_hpc.store.directory import slug

# A judgement: more dots make a larger file, and mostly overlap.
MAX_DOTS = 5000


def of_tail(fit: Fit, name: str, values: Array, per_year: float | None) -> Iterator[Plot]:
    """`values` are all the events, below the threshold too."""
    figure, (against, levels) = panels(2, height=3.4)
    observed = np.sort(fit.values)[::-1]
    tails = np.arange(1, len(observed) + 1) / (len(observed) + 1)
    against.plot(fit.isf(tails), observed, ".")
    against.axline((observed[0], observed[0]), slope=1, color="grey", linewidth=1)
    against.set(xlabel="Fitted quantile", ylabel=label(name), title="Quantiles")
    curve = np.geomspace(0.9, tails[0] / 30, 16)
    found = [fit.level(tail) for tail in curve.tolist()]
    ends = np.array([level.ci95 or (None, None) for level in found], dtype=float)
    rate = per_year or 1
    levels.fill_between(1 / (curve * rate), *ends.T, alpha=0.2, linewidth=0)
    levels.semilogx(1 / (curve * rate), [level.value for level in found])
    levels.plot(1 / (tails * rate), observed, "k.")
    levels.set(
        xlabel=f"Return period ({'years' if per_year else 'fitted values'})", title="Return levels, with 95% band"
    )
    yield Plot(f"fit-{slug(name)}", name, "", figure)
    if not fit.is_gev:
        yield _threshold_choice(values, fit.origin, name)


def _threshold_choice(values: Array, chosen: float, name: str) -> Plot:
    rows = []
    for threshold in np.linspace(np.quantile(values, 0.5 * np.mean(values <= chosen)), np.sort(values)[-10], 25):
        with suppress(InputError):
            fit = fit_gpd(values, threshold)
            excess = fit.values - threshold
            shape = (fit.parameters["shape"], fit.standard_errors["shape"])
            rows.append([threshold, excess.mean(), excess.std() / np.sqrt(len(excess)), *shape])
    thresholds, *columns = np.array(rows, dtype=float).reshape(-1, 5).T
    figure, axes = panels(2, height=3.4)
    titles = "Mean excess: straight above a good threshold", "Shape: constant above a good threshold"
    for ax, value, error, title in zip(axes, columns[::2], columns[1::2], titles, strict=True):
        ax.fill_between(thresholds, value - 1.96 * error, value + 1.96 * error, alpha=0.2, linewidth=0)
        ax.plot(thresholds, value, ".-")
        ax.axvline(chosen, color="grey", linestyle=":")
        ax.set(xlabel=f"Threshold of {label(name)}", title=title)
    return Plot(f"threshold-{slug(name)}", name, "", figure)


def of_copula(fit: CopulaFit, names: Sequence[str]) -> Plot:
    figure, (dots, joint, correlation) = panels(3, height=3.2)
    step = -(-len(fit.u) // MAX_DOTS)
    drawn = fit.copula.transform(np.random.default_rng(0).uniform(1e-9, 1, (len(fit.u[::step]), 2)))
    dots.plot(*special.ndtri(drawn.T), ".", color="C1", markersize=2, label="Simulated")
    dots.plot(special.ndtri(fit.u[::step]), special.ndtri(fit.v[::step]), ".", color="C0", markersize=2, label="Data")
    dots.set(xlabel=label(names[0]), ylabel=label(names[1]), title="Normal scores")
    dots.legend(markerscale=4)
    shares = special.expit(np.linspace(0, special.logit(max(1 - 10 / len(fit.u), 0.6)), 12))
    joint.plot(shares, [np.mean(np.minimum(fit.u, fit.v) > share) / (1 - share) for share in shares], "o")
    joint.plot(shares, fit.copula.both_exceed(shares, shares) / (1 - shares))
    joint.set(xlabel="Threshold, as a probability", title="Chance that one exceeds if the other does", ylim=(0, 1))
    for share in shares.tolist():
        with suppress(InputError):
            normal = fit_copula(fit.u, fit.v, "gaussian", share)
            error = 1.96 * (normal.standard_errors["correlation"] or 0)
            correlation.errorbar(share, normal.parameters["correlation"], error, fmt="o", color="C0")
    correlation.set(xlabel="Threshold, as a probability", title="Normal correlation above it")
    return Plot("dependence-" + "-".join(map(slug, names)), "Dependence", "", figure)


def of_curves(answers: JointAnswers) -> Plot:
    figure, [ax] = panels(1)
    for curve in answers.curves:
        (first, x), (second, y) = curve["values"].items()
        ax.plot(x, y, label=f"{curve['period']:g} years")
        ax.set(xlabel=label(first), ylabel=label(second), title="Joint exceedance")
    ax.legend()
    return Plot("joint-exceedance", "Joint exceedance", "", figure)
