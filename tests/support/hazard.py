"""A campaign's hazard maps against their truth."""

import math
from typing import NamedTuple

import numpy as np

from mlmf_hpc.analysis.maps import Maps
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.estimators.columns import of_fidelity
from mlmf_hpc.tuning import DEFAULT_TUNING
from tests.support.simulation import simulate

# Maps are stored in single precision, and a level is found to this.
ROUNDING = 1e-4


def layers_of(planner, lengths, request):
    study, lengths = planner.readable(lengths)
    return Maps(study, planner.target, lengths, study.campaign.fields[0].name, request).flat()


def finest_inputs(last):
    """Those of the distinct runs."""
    study = last.planner.study
    drawn = [study.runs.draw(column.stream, 0, n) for column, n in of_fidelity(last.lengths, study.finest).items()]
    return np.unique(np.concatenate(drawn), axis=0)


class JudgedMaps(NamedTuple):
    """Arrays have an entry for each period, over the cells that are truly wet."""

    runs: int  # distinct ones, at the finest level
    rounds: int
    held: np.ndarray
    held_behind: np.ndarray  # NaN if no such cell is wet
    squared_error: np.ndarray
    half_width: np.ndarray


def judged_maps(campaign, truth_of, is_behind, tuning=DEFAULT_TUNING):
    allowance = 3600 * (campaign.target.max_core_hours or math.inf)
    last = simulate(campaign, allowance, tuning=tuning)[1]
    rounds, last = len(last), last[-1]
    periods = campaign.target.periods
    layers = layers_of(last.planner, last.lengths, Request(return_periods=periods))
    truth = np.array([truth_of(period).ravel() for period in periods])
    value, low, high = (layers["return_level" + end] for end in ("", "_low", "_high"))
    holds = (low - ROUNDING <= truth) & (truth <= high + ROUNDING)

    def mean(values, where=True):
        counts = (truth > 0) & where
        return np.array(
            [row[kept].mean() if kept.any() else math.nan for row, kept in zip(values, counts, strict=True)]
        )

    return JudgedMaps(
        runs=len(finest_inputs(last)),
        rounds=rounds,
        held=mean(holds),
        held_behind=mean(holds, is_behind),
        squared_error=mean((value - truth) ** 2),
        half_width=np.sqrt(mean(((high - low) / 2) ** 2)),
    )


class MapSummary(NamedTuple):
    runs: float  # these two are medians
    rounds: float
    most_runs: int
    held: np.ndarray
    held_behind: np.ndarray
    error: np.ndarray  # the root mean square
    half_width: np.ndarray

    @classmethod
    def of(cls, outcomes):
        runs, rounds, held, held_behind, squared_error, half_width = map(np.array, zip(*outcomes, strict=True))
        behind = np.ma.masked_invalid(held_behind).mean(axis=0).filled(math.nan)
        error = np.sqrt(squared_error.mean(axis=0))
        return cls(np.median(runs), np.median(rounds), runs.max(), held.mean(axis=0), behind, error, half_width.mean(0))

    def __str__(self):
        def each(values):
            return ", ".join(f"{100 * value:.1f}" for value in values)

        return (
            f"{self.runs:.0f} runs (at most {self.most_runs}) in {self.rounds:.0f} rounds; held in {each(self.held)}%, "
            f"and {each(self.held_behind)}% behind a defence; error {each(self.error)} cm, ± {each(self.half_width)} cm"
        )
