"""Running one sample on the finer levels too, to find an output that a coarse grid cuts off."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import ModelSpec
from mlmf_hpc.control.effects import QUICK_SECONDS
from mlmf_hpc.errors import ModelError, some
from mlmf_hpc.sources.stored_fields import StoredField
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.runs import Store

# Without declared costs, a level is taken to cost this many times the last: half the cell size on a map.
USUAL_GROWTH = 8
# A level is far off if it differs from the finest by more than this share of the output's size or range. At a half,
# the difference between the two is nearly as large as the output, so the coarse level cannot save anything.
FAR_OFF = 0.5
# A place that stays dry on every level gives their beds, which are alike to about this share.
_ALIKE = 0.01
# Seconds that stand for no time-out, since a list of time-outs needs one for each level.
_FOR_EVER = 365 * 86400.0


def with_quick_levels(campaign: Campaign) -> ModelSpec:
    """The high-fidelity model, with a time-out on its finer levels in case one takes far longer than expected."""
    model = campaign.models[0]
    timeouts = [model.needs(step).timeout or math.inf for step in range(len(campaign.levels))]
    if len(timeouts) == 1:
        return model
    limits = [min(timeouts[0], _FOR_EVER)]
    limits += [min(seconds, QUICK_SECONDS) for seconds in timeouts[1:]]
    return model.model_copy(update={"timeout": tuple(limits)})


class LevelComparison:
    """Call `run` while the directory holds just the first sample's run of the coarsest level, and then `judge`."""

    def __init__(self, campaign: Campaign, directory: Directory, outputs: Array, seconds: float) -> None:
        self._campaign = campaign
        self._directory = directory
        self._model = campaign.models[0]
        self._levels = campaign.levels_of(self._model)
        self._coarsest = outputs, seconds
        self._comparable: list[Array] = []  # the outputs of each level
        self.finer: list[tuple[Array, float]] = []  # the outputs and the seconds of each further level
        self.warnings: list[str] = []
        self.summary = ""

    def run(self, run_level: Callable[[int], tuple[Array, float]]) -> None:
        """Go on from level to level while that stays quick. `run_level` takes a level's position."""
        for step in range(1, len(self._levels)):
            if not self._is_quick(step):
                break
            try:
                self.finer.append(run_level(step))
            except ModelError as error:
                if not error.timed_out:
                    self.warnings.append(str(error))
                break
        if self.finer:
            self.summary = f"Levels {self._levels[0]} to {self._levels[len(self.finer)]} were compared on that sample."
            self._comparable = self._on_one_grid()
        elif len(self._levels) > 1 and not self.warnings:
            self.summary = "The levels were not compared, since the finer ones are not quick to run here."

    def _on_one_grid(self) -> list[Array]:
        """With each field's mean taken on the finest of the grids, as a campaign would."""
        by_level = [outputs.copy() for outputs, _ in (self._coarsest, *self.finer)]
        campaign = self._campaign
        coarsest = campaign.hierarchy().column(self._model.name, 0)
        for output in campaign.fields:
            field = StoredField(campaign, Store(self._directory), output)
            field.totals = []  # A total's place need not lie on these grids.
            for level, outputs in zip(self._levels, by_level, strict=False):
                mean = field.numbers(coarsest._replace(level=level), 0, 1)[0, 0]
                outputs[campaign.returned.index(output)] = mean
        return by_level

    def _is_quick(self, step: int) -> bool:
        model = self._model
        if model.needs(step)._replace(timeout=None) != model.needs(0)._replace(timeout=None):
            return False  # It may need more than this machine has.
        growth: float = USUAL_GROWTH
        if model.cost:
            growth = model.cost[step] / model.cost[step - 1]
        _, last_seconds = self.finer[-1] if self.finer else self._coarsest
        spent = sum(seconds for _, seconds in self.finer)
        return spent + growth * last_seconds <= QUICK_SECONDS

    def judge(self, seen: Sequence[Array]) -> None:
        """`seen` has the coarsest level's outputs for that sample and for others."""
        if not self._comparable:
            return
        *coarser, finest = self._comparable
        finest_level = self._levels[len(coarser)]
        spread = np.ptp(seen, axis=0)
        is_unresponsive = (spread == 0) & spread.any()  # Other outputs responded to the inputs, and this one did not.
        names = self._campaign.returned_names
        for level, outputs in zip(self._levels, coarser, strict=False):
            difference = np.abs(outputs - finest)
            is_off = difference > FAR_OFF * np.maximum(np.abs(finest), spread)
            if level == self._levels[0]:
                is_off |= is_unresponsive & ~np.isclose(outputs, finest, rtol=_ALIKE)
            far_off = [f"{names[i]} is {outputs[i]:.3g} against {finest[i]:.3g}" for i in np.flatnonzero(is_off)]
            if far_off:
                self.warnings.append(
                    f"level {level} of {self._model.name} is far from level {finest_level}, or does not respond to "
                    f"the inputs: {some(far_off, 8)}. The coarser grid may cut that place off, or leave it dry. Such "
                    "a level saves nothing there; use a finer one in its place"
                )
