"""Warnings that an interval may be too narrow, or that the levels are wrong, each with what to do about it."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import some
from mlmf_hpc.estimators.columns import columns_of
from mlmf_hpc.inference.levels import Level, bias, shows_no_rate
from mlmf_hpc.planning.estimate import Estimate
from mlmf_hpc.planning.safeguards import without_spread
from mlmf_hpc.sampling.roles import Role
from mlmf_hpc.sources.imports import import_warnings


def sampling_warnings(estimate: Estimate, levels: list[Level]) -> list[str]:
    """For any target whose answer comes from a random sample."""
    study = estimate.study
    return [
        *interval_warnings(estimate),
        *_bias_warnings(estimate, levels),
        *_level_warnings(estimate, levels),
        *import_warnings(study.campaign, study.runs, estimate.lengths, study.tuning),
    ]


def interval_warnings(estimate: Estimate) -> Iterator[str]:
    study = estimate.study
    tuning = study.tuning
    model = study.hierarchy.high_fidelity
    lengths = estimate.outputs.design.lengths
    drawn = {c: n for c, n in lengths.items() if c.stream.role is not Role.TRAINING and not c.is_emulated}
    count = max(length for column, length in drawn.items() if column.model == model)

    def rarest_seen(samples: int) -> str:
        return f"{min(tuning.rule_of_three / samples, 1):.2g}"

    is_constant = without_spread(estimate) & (study.targeted | (study.thresholds is None))
    # A search has looked much further than its count of samples says.
    if is_constant.any() and not estimate.outputs.design.has_learnt_proposal:
        what = "constant"
        if study.thresholds is not None:
            sides = sorted({"above" if chance > 0 else "below" for chance in estimate.mean[is_constant]}, reverse=True)
            what = f"always {' or '.join(sides)} the threshold"
        yield (
            f"{some(study.names[is_constant])}: {what} in all {count} samples. That does not prove convergence: an "
            f"event with a chance below {rarest_seen(count)} may have been missed. If that matters, raise method.pilot"
        )
    is_heavy = estimate.rests_on_few_samples & ~is_constant & study.targeted
    # An emulator's errors always have heavy tails, which its probes or its proposal allow for.
    if is_heavy.any() and not study.emulator:
        cure = "Run more samples"
        if not estimate.outputs.design.is_weighted:
            cure += ", or draw more of the extreme events with a proposal"
        yield (
            f"{some(study.names[is_heavy])}: a few extreme samples dominate the variance, so the interval may be too "
            f"narrow. {cure}"
        )
    is_matched = _matched_exactly(estimate) & ~is_constant
    if count < tuning.enough_to_look and is_matched.any():
        yield (
            f"{some(study.names[is_matched])}: a low-fidelity model has matched {model} exactly in its {count} "
            f"samples, and replaces it in the rest. Something that only {model} does, such as a breach, may have been "
            f"missed if its chance is below {rarest_seen(count)}. If there is such a thing, raise method.pilot"
        )


def _matched_exactly(estimate: Estimate) -> Array:
    """Two models that never differ, but for their units, are probably one model with a process switched off."""
    coarsest = estimate.combination.means[0]
    count = min(coarsest.length, estimate.study.tuning.enough_to_look)
    first_values = estimate.outputs.scalars.evidence.first_values
    main, *controls = (column for column in columns_of(coarsest.variables) if not column.is_emulated)
    values = first_values(main, count)
    rounding = 1e-9 * np.ptp(values, axis=0)
    is_matched = np.zeros(len(rounding), bool)
    for control in controls:
        is_matched |= (np.abs(first_values(control, count) - values) <= rounding).all(axis=0)
    return is_matched


def too_biased(estimate: Estimate) -> Array:
    """The outputs whose bias exceeds epsilon over root 2."""
    size = bias(estimate.steps, estimate.study.tuning)
    epsilon = estimate.study.epsilon(estimate.mean)
    if size is None or epsilon is None:
        return np.zeros(len(estimate.mean), bool)
    return size > epsilon / np.sqrt(2)


def _bias_warnings(estimate: Estimate, levels: list[Level]) -> Iterator[str]:
    study = estimate.study
    last_step = np.abs(estimate.steps[-1])
    # A step that is lost in the standard error is only marked in the table.
    is_unknown = shows_no_rate(estimate.steps, study.tuning) & (last_step > estimate.standard_error)
    if is_unknown.any():
        yield (
            f"{some(study.names[is_unknown])}: the levels show no rate of convergence, so the bias cannot be "
            f"extrapolated. The last step, from level {levels[-2].level} to {levels[-1].level}, is given in its place "
            f"(up to {last_step[is_unknown].max():.2g}), and the real bias may be larger or smaller; add a finer level "
            "to find out"
        )
    is_biased = too_biased(estimate) & ~is_unknown
    if is_biased.any():
        worst = np.asarray(bias(estimate.steps, study.tuning))[is_biased].max()
        yield (
            f"{some(study.names[is_biased])}: the bias at level {levels[-1].level} is estimated at up to {worst:.2g}, "
            "above epsilon/√2, and the interval leaves it out; add a finer level"
        )


def _level_warnings(estimate: Estimate, levels: list[Level]) -> Iterator[str]:
    study = estimate.study
    coarsest_seconds = study.runs.measured_cost(study.differences[0].plus)
    finest_seconds = study.runs.measured_cost(study.differences[-1].plus)
    # The times of quick runs are mostly noise.
    if coarsest_seconds > max(3 * finest_seconds, 0.01):
        yield f"level {levels[-1].level} costs far less than level {levels[0].level}; list levels from coarse to fine"
    # One jump in a short column is enough to spoil a correlation or a mean.
    is_smooth = ~estimate.has_jumps
    for below, level in pairwise(levels):
        if (is_smooth & (levels[0].variance > 0)).any() and not level.variance.any() and not level.mean.any():
            yield (
                f"levels {below.level} and {level.level} give the same numbers, so the bias is not known. "
                "Does the model use its level?"
            )
        is_loose = is_smooth & (level.coupling < study.tuning.least_correlation)
        if is_loose.any():
            yield (
                f"{some(study.names[is_loose])}: levels {below.level} and {level.level} are not coupled (their "
                f"correlation is {level.coupling.min():.2f}), so they save nothing. If the model draws random numbers, "
                "draw them from its rng or seed; otherwise leave the coarser level out"
            )
        is_apart = is_smooth & (level.mismatch > study.tuning.inconsistent_errors)
        if is_apart.any():
            yield (
                f"{some(study.names[is_apart])}: level {below.level} is not consistent with itself: its mean on two "
                f"streams differs by {level.mismatch.max():.0f} standard errors. "
                "Does a run depend on the runs before it?"
            )
