"""The results of `mlmf fit bivariate` and `mlmf fit mean`, from a high-fidelity and a low-fidelity column.

The methods, after Brown and Pipiras, are in `extremes.multifidelity` and `extremes.series_mean`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.documents import Document, Ends
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.extremes.bivariate import BivariateFit
from mlmf_hpc.extremes.multifidelity import Comparison
from mlmf_hpc.extremes.series_mean import Mean, series_means
from mlmf_hpc.fitting.selection import Selection
from mlmf_hpc.observations.record import Record

# Above this tail dependence, a lack of gain is blamed on too few pairs. It only picks the warning's words.
STRONG_DEPENDENCE = 0.8
# A series of fewer pairs is refused. This many leave the autoregression 6 lags.
LEAST_STEPS = 30
# Warn below this, where the variance's own relative error exceeds sqrt(2 / 5) = 63%.
FEW_DEGREES_OF_FREEDOM = 5
# Just under the shortest month. Months and years differ in length, so such steps are not reported as uneven.
_MONTHLY_SECONDS = 27 * 86400


@dataclass(frozen=True)
class GevMargin:
    count: int
    location: float
    scale: float
    shape: float
    standard_errors: dict[str, float | None]


@dataclass(frozen=True)
class Chance:
    """An exceedance probability with its 95% interval."""

    probability: float
    ci95: Ends


@dataclass(frozen=True)
class HelpedChance:
    """A multifidelity exceedance probability, with the baseline from the high-fidelity values alone."""

    threshold: float
    probability: float
    ci95: Ends
    baseline: Chance
    error_ratio: float
    helps: bool


@dataclass(frozen=True, kw_only=True)
class PairedMaxima(Document):
    """The result of `mlmf fit bivariate`."""

    model: str
    events: str
    pairs: int
    margins: dict[str, GevMargin]
    parameters: dict[str, float]
    standard_errors: dict[str, float | None]
    tail_dependence: float
    deviance: float
    aic: float
    exceedance: list[HelpedChance] | None = None
    warnings: list[str]


def _chance(comparison: Comparison, threshold: float) -> HelpedChance:
    multifidelity = comparison.multifidelity
    baseline = comparison.baseline
    return HelpedChance(
        threshold=threshold,
        probability=multifidelity.probability(threshold),
        ci95=multifidelity.ci95(threshold),
        baseline=Chance(baseline.probability(threshold), baseline.ci95(threshold)),
        error_ratio=comparison.error_ratio(threshold),
        helps=comparison.helps(threshold),
    )


def _why_no_help(fit: BivariateFit) -> str:
    expensive = next(iter(fit.columns))
    pairs, expensive_only, cheap_only = fit.counts
    if fit.is_dependent:
        if cheap_only < expensive_only:
            return f"it has fewer values than {expensive}. Name the expensive column first"
        if cheap_only < pairs:
            return (
                f"it has only {cheap_only:,} values beyond the {pairs:,} pairs. Use the baseline, or add more of them"
            )
        if fit.tail_dependence > STRONG_DEPENDENCE:
            return f"GEV fits to these {pairs:,} pairs vary too much. Use the baseline, or add more pairs"
    return f"its dependence with {expensive} is too weak. Use the baseline"


def paired_maxima(
    fit: BivariateFit, events: Selection, comparison: Comparison | None, thresholds: Sequence[float]
) -> PairedMaxima:
    warnings = events.warnings + fit.cautions()
    chances = None
    if comparison:
        chances = [_chance(comparison, threshold) for threshold in thresholds]
        unhelped = [f"{chance.threshold:g}" for chance in chances if not chance.helps]
        if unhelped:
            cheap = list(fit.columns)[1]
            warnings.append(f"{cheap} does not help at {some(unhelped)}: {_why_no_help(fit)}")
        warnings += comparison.cautions(thresholds)
    margins = {}
    for side, name in enumerate(fit.columns):
        count = len(fit.separate[side].values)
        margins[name] = GevMargin(count, **fit.margin(side), standard_errors=fit.margin_errors(side))
    return PairedMaxima(
        model=fit.model,
        events=events.description,
        pairs=fit.counts.pairs,
        margins=margins,
        parameters=fit.parameters,
        standard_errors=fit.standard_errors,
        tail_dependence=fit.tail_dependence,
        deviance=fit.deviance,
        aic=fit.deviance + 2 * len(fit.estimate),
        exceedance=chances,
        warnings=warnings,
    )


@dataclass(frozen=True)
class PairedMean(Document):
    """The result of `mlmf fit mean`."""

    pairs: int
    count: int  # of cheap values
    mean: float
    standard_error: float
    ci95: Ends
    baseline: Mean
    long_run_variance: dict[str, float]
    helps: bool
    warnings: list[str]


def paired_mean(record: Record, names: Sequence[str]) -> PairedMean:
    expensive_name, cheap_name = names
    expensive = record.column(expensive_name)
    cheap = record.column(cheap_name)
    has_expensive = ~np.isnan(expensive)
    has_cheap = ~np.isnan(cheap)
    paired = np.flatnonzero(has_expensive & has_cheap)
    if len(paired) < LEAST_STEPS:
        raise InputError(
            f"too little data: {record.path} has {len(paired)} rows with both {' and '.join(names)}, "
            f"and a long-run variance needs at least {LEAST_STEPS}; use a longer record"
        )

    warnings = record.warnings_for(names)
    unpaired = int(has_expensive.sum()) - len(paired)
    if unpaired:
        warnings.append(
            f"{unpaired:,} values of {expensive_name} have no matching value of {cheap_name}, and were left out"
        )
    uneven = _count_uneven_steps(record, paired)
    if uneven:
        warnings.append(f"{uneven:,} steps between pairs are uneven; the pairs were taken as evenly spaced")

    means = series_means(expensive[paired], cheap[paired], cheap[has_cheap & ~has_expensive])
    degrees_of_freedom = min(means.expensive_variance.degrees_of_freedom, means.difference_variance.degrees_of_freedom)
    if degrees_of_freedom < FEW_DEGREES_OF_FREEDOM:
        warnings.append(
            "the paired series is too short for its correlation time, or has a trend; do not rely on the intervals"
        )
    cheap_count = int(has_cheap.sum())
    helps = cheap_count > len(paired) and means.difference_variance.value < means.expensive_variance.value
    if cheap_count == len(paired):
        warnings.append(
            f"{cheap_name} does not help: it is no longer than {expensive_name}. Name the expensive column first"
        )
    elif not helps:
        warnings.append(
            f"{cheap_name} does not help: its difference from {expensive_name} varies no less in the long run than "
            f"{expensive_name} itself. Use the baseline, or calibrate the cheap model"
        )
    return PairedMean(
        pairs=len(paired),
        count=cheap_count,
        mean=means.multifidelity.mean,
        standard_error=means.multifidelity.standard_error,
        ci95=means.multifidelity.ci95,
        baseline=means.baseline,
        long_run_variance={"expensive": means.expensive_variance.value, "difference": means.difference_variance.value},
        helps=helps,
        warnings=warnings,
    )


def _count_uneven_steps(record: Record, rows: Array) -> int:
    """Steps are in seconds or, if the record has no times, in rows."""
    positions = rows if record.times is None else record.times[rows].astype(float)
    steps = np.diff(positions)
    usual_step = np.median(steps)
    if usual_step >= _MONTHLY_SECONDS:
        return 0
    return int((steps != usual_step).sum())
