"""Finding the inputs that change no output, which reveals a forgotten placeholder or an overridden keyword."""

import math
from collections.abc import Callable

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.errors import ModelError, some
from mlmf_hpc.formatting import counted, duration

# Without --vary-inputs, the most time spent on varying inputs, since a user is waiting for the check.
QUICK_SECONDS = 60.0
# The time to send a run to a worker and store it. A rough estimate, which limits the runs of a very cheap model.
OVERHEAD_SECONDS = 0.01
# An input is moved to the lowest and the highest of this many draws, which lie near its 0.2% and 99.8% points.
DRAWS = 500


class Effects:
    """Varies each input of the high-fidelity model at its coarsest level. `run` gives its outputs for a sample."""

    def __init__(
        self, campaign: Campaign, run: Callable[[Array], Array], outputs: Array, seconds: float, asked: bool | None
    ) -> None:
        sampler = campaign.sampler()
        model = campaign.models[0]
        draws = sampler.draw(campaign.hierarchy().column(model.name, 0).stream, 0, DRAWS)
        self.first_sample = draws[0]
        self._run = run
        self._names = sampler.names
        self._ends = np.array([draws.min(axis=0), draws.max(axis=0)])
        run_seconds = seconds + OVERHEAD_SECONDS
        self._runs = 0
        self._failed: set[int] = set()  # the positions of the inputs with which a run failed
        self._most_runs = math.inf if asked else QUICK_SECONDS / run_seconds
        self.without_effect: list[str] = []
        self.warnings: list[str] = []
        self.summary = ""
        self.seen = [outputs]  # those of every run
        rate = campaign.catalogue.rate if campaign.catalogue else None
        varying = [i for i, name in enumerate(sampler.names) if np.ptp(draws[:, i]) > 0 and name != rate]
        if asked is False or not varying:
            return
        if len(varying) > self._most_runs:
            needed = duration(len(varying) * run_seconds)
            self.summary = (
                f"The inputs were not changed in turn, since that would take about {needed}. "
                "To find any that has no effect, add --vary-inputs."
            )
            return
        suspects = self._search(varying, outputs)
        self._conclude(suspects, where=f"{model.name} at level {campaign.levels_of(model)[0]}")

    def _conclude(self, suspects: list[int], where: str) -> None:
        self.without_effect = [self._names[position] for position in suspects if position not in self._failed]
        self.summary = f"Each input was changed in turn, in {counted(self._runs, 'more run')} of {where}"
        self.summary += "." if suspects else ", and each has an effect."
        if self.without_effect:
            self.warnings.append(
                f"{some(self.without_effect, 50)}: no effect on any output of {where}. Check that the model uses it, "
                "that the deck does not override it, and that the outputs are not dry. It may still matter in rarer "
                "events"
            )

    def _search(self, suspects: list[int], outputs: Array) -> list[int]:
        """The inputs that change no output when moved to the far end of their range, and then to the near end.

        If land stays dry in the first sample, an input such as its roughness seems to have no effect. So the
        remaining inputs are tried again from the sample whose outputs differed most from the first.
        """
        base = self.first_sample
        for _ in range(2):
            effective = self._vary_each(suspects, base, outputs)
            if not effective:
                break
            base, outputs = _most_different(effective, outputs)
        return suspects

    def _vary_each(self, suspects: list[int], base: Array, base_outputs: Array) -> list[tuple[Array, Array]]:
        """The samples that changed an output, with their outputs. Their inputs are taken out of `suspects`."""
        effective = []
        for to_far_end in True, False:
            for position in list(suspects):
                near_end, far_end = sorted(self._ends[:, position], key=lambda end: abs(end - base[position]))
                sample = base.copy()
                sample[position] = far_end if to_far_end else near_end
                if sample[position] == base[position] or self._runs >= self._most_runs:
                    continue
                outputs = self._tried(sample, position)
                if outputs is not None and (outputs != base_outputs).any():
                    suspects.remove(position)
                    effective.append((sample, outputs))
        return effective

    def _tried(self, sample: Array, position: int) -> Array | None:
        self._runs += 1
        try:
            self.seen.append(self._run(sample))
            return self.seen[-1]
        except ModelError as error:
            if position not in self._failed:
                self.warnings.append(f"with {self._names[position]} near an end of its range, {error}")
            self._failed.add(position)
            return None


def _most_different(runs: list[tuple[Array, Array]], base_outputs: Array) -> tuple[Array, Array]:
    """The sample and outputs that differ most from these outputs, each relative to its largest size."""
    all_outputs = [outputs for _, outputs in runs]
    sizes = np.abs([base_outputs, *all_outputs]).max(axis=0) + 1e-300
    differences = [(np.abs(outputs - base_outputs) / sizes).sum() for outputs in all_outputs]
    return runs[int(np.argmax(differences))]
