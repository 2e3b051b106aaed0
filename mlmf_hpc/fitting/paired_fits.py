"""The results of `mlmf fit bivariate` and `mlmf fit mean`, from a high-fidelity and a low-fidelity column."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlmf_hpc.analysis.result import Document, Interval
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.extremes.bivariate import BivariateFit
from mlmf_hpc.extremes.multifidelity import Comparison
from mlmf_hpc.extremes.series_mean import Mean, series_means
from mlmf_hpc.fitting.selection import Selection
from mlmf_hpc.observations.record import Record

# Above this tail dependence, a lack of gain is blamed on too few pairs. A judgement that only picks the warning.
STRONG_DEPENDENCE = 0.8
# A shorter series is refused. A judgement: it leaves the autoregression 6 lags.
LEAST_STEPS = 30
# Warn below this, where the variance's own relative error exceeds sqrt(2 / 5) = 63%. The cut-off is a judgement.
FEW_DEGREES_OF_FREEDOM = 5
# Just under the shortest month. Months and years differ in length, so such steps are not reported as uneven.
_MONTHLY_SECONDS = 27 * 86400


@dataclass(frozen=True)
class Margin:
    count: int
    location: float
    scale: float
    shape: float
    standard_errors: dict[str, float | None]


@dataclass(frozen=True)
class Chance:
    """An exceedance probability with its 95% interval."""

    probability: float
    ci95: Interval


@dataclass(frozen=True)
class HelpedChance:
    """A multifidelity exceedance probability, with the baseline from the high-fidelity values alone."""

    threshold: float
    probability: float
    ci95: Interval
    baseline: Chance
    error_ratio: float
    helps: bool


@dataclass(frozen=True, kw_only=True)
class PairedMaxima(Document):
    """The result of `mlmf fit bivariate`."""

    model: str
    events: str
    pairs: int
    margins: dict[str, Margin]
    parameters: dict[str, float]
    standard_errors: dict[str, float | None]
    tail_dependence: float
    deviance: float
    aic: float
    exceedance: list[HelpedChance] | None = None
    warnings: list[str]


def _chance(comparison: Comparison, threshold: float) -> HelpedChance:
    multifidelity = comparison.multifidelity
    alone = comparison.baseline
    return HelpedChance(
        threshold,
        multifidelity.probability(threshold),
        multifidelity.ci95(threshold),
        Chance(alone.probability(threshold), alone.ci95(threshold)),
        comparison.error_ratio(threshold),
        comparison.helps(threshold),
    )


def _why_no_help(fit: BivariateFit) -> str:
    expensive = next(iter(fit.columns))
    (pairs, unpaired, extra) = fit.counts
    if fit.is_dependent and extra < unpaired:
        return f"it has fewer values than {expensive}. Name the expensive column first"
    if fit.is_dependent and extra < pairs:
        return f"it has only {extra:,} values beyond the {pairs:,} pairs. Use the baseline, or add more of them"
    if fit.is_dependent and fit.tail_dependence > STRONG_DEPENDENCE:
        return f"GEV fits to these {pairs:,} pairs vary too much. Use the baseline, or add more pairs"
    return f"its dependence with {expensive} is too weak. Use the baseline"


def paired_maxima(
    fit: BivariateFit, events: Selection, comparison: Comparison | None, thresholds: Sequence[float]
) -> PairedMaxima:
    warnings = events.warnings + fit.cautions()
    chances = None
    if comparison:
        chances = [_chance(comparison, threshold) for threshold in thresholds]
        if no_gain := [f"{chance.threshold:g}" for chance in chances if not chance.helps]:
            warnings.append(f"{list(fit.columns)[1]} does not help at {some(no_gain)}: {_why_no_help(fit)}")
        warnings += comparison.cautions(thresholds)
    margins = {
        name: Margin(len(fit.separate[side].values), **fit.margin(side), standard_errors=fit.margin_errors(side))
        for side, name in enumerate(fit.columns)
    }
    return PairedMaxima(
        model=fit.model,
        events=events.description,
        pairs=fit.counts[0],
        margins=margins,
        parameters=fit.parameters,
        standard_errors=fit.standard_errors,
        tail_dependence=fit.tail_dependence,
        deviance=fit.deviance,
        aic=fit.deviance + 2 * len(fit.point),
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
    ci95: Interval
    baseline: Mean
    long_run_variance: dict[str, float]
    helps: bool
    warnings: list[str]


def paired_mean(record: Record, names: Sequence[str]) -> PairedMean:
    expensive, cheap = map(record.column, names)
    has_expensive, has_cheap = ~np.isnan([expensive, cheap])
    paired = np.flatnonzero(has_expensive & has_cheap)
    warnings = record.warnings_for(names)
    if len(paired) < LEAST_STEPS:
        raise InputError(
            f"too little data: {record.path} has {len(paired)} rows with both {' and '.join(names)}, "
            f"and a long-run variance needs at least {LEAST_STEPS}; use a longer record"
        )
    if unpaired := int(has_expensive.sum()) - len(paired):
        warnings.append(f"{unpaired:,} values of {names[0]} have no matching value of {names[1]}, and were left out")
    steps = np.diff(paired if record.times is None else record.times[paired].astype(float))
    if uneven := int((steps != np.median(steps)).sum() if np.median(steps) < _MONTHLY_SECONDS else 0):
        warnings.append(f"{uneven:,} steps between pairs are uneven; the pairs were taken as evenly spaced")
    found = series_means(expensive[paired], cheap[paired], cheap[has_cheap & ~has_expensive])
    if min(found.expensive.degrees_of_freedom, found.difference.degrees_of_freedom) < FEW_DEGREES_OF_FREEDOM:
        warnings.append(
            "the paired series is too short for its correlation time, or has a trend; do not rely on the intervals"
        )
    count = int(has_cheap.sum())
    helps = count > len(paired) and found.difference.value < found.expensive.value
    if count == len(paired):
        warnings.append(f"{names[1]} does not help: it is no longer than {names[0]}. Name the expensive column first")
    elif not helps:
        warnings.append(
            f"{names[1]} does not help: its difference from {names[0]} varies no less in the long run than "
            f"{names[0]} itself. Use the baseline, or calibrate the cheap model"
        )
    variances = {"expensive": found.expensive.value, "difference": found.difference.value}
    best = found.multifidelity
    return PairedMean(
        len(paired), count, best.mean, best.standard_error, best.ci95, found.baseline, variances, helps, warnings
    )
