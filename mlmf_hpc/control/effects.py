"""Finding the inputs that change no output, which reveals a forgotten placeholder or an overridden keyword."""

import math
from collections.abc import Callable

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.errors import ModelError, some
from mlmf_hpc.formatting import counted, duration

# Without --vary-inputs, the most time spent on varying inputs. A judgement of how long a user will wait for a check.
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
        rate = campaign.catalogue.rate if campaign.catalogue else None
        varying = [i for i, name in enumerate(sampler.names) if np.ptp(draws[:, i]) > 0 and name != rate]
        each = seconds + OVERHEAD_SECONDS
        self._runs = 0
        self._failed = set[int]()
        self._most_runs = math.inf if asked else QUICK_SECONDS / each
        self.none: list[str] = []  # the inputs without effect
        self.warnings: list[str] = []
        self.summary = ""
        self.seen = [outputs]  # those of every run
        if asked is False or not varying:
            return
        if len(varying) > self._most_runs:
            self.summary = (
                f"The inputs were not changed in turn, since that would take about {duration(len(varying) * each)}. "
                "To find any that has no effect, add --vary-inputs."
            )
            return
        suspects = self._without_effect(varying, outputs)
        self.none = [sampler.names[i] for i in suspects if i not in self._failed]
        where = f"{model.name} at level {campaign.levels_of(model)[0]}"
        self.summary = f"Each input was changed in turn, in {counted(self._runs, 'more run')} of {where}"
        self.summary += "." if suspects else ", and each has an effect."
        if self.none:
            self.warnings.append(
                f"{some(self.none, 50)}: no effect on any output of {where}. Check that the model uses it, that the "
                "deck does not override it, and that the outputs are not dry. It may still matter in rarer events"
            )

    def _without_effect(self, suspects: list[int], outputs: Array) -> list[int]:
        """The inputs that change no output when moved to the far end of their range, and then to the near end.

        If land stays dry in the first sample, an input such as its roughness seems to have no effect. So the
        remaining inputs are tried again from the sample whose outputs differed most from the first.
        """
        base = self.first_sample
        for _ in range(2):
            tried = []
            for farther in True, False:
                for position in list(suspects):
                    sample = base.copy()
                    sample[position] = sorted(self._ends[:, position], key=lambda end: abs(end - base[position]))[
                        farther
                    ]
                    if sample[position] == base[position] or self._runs >= self._most_runs:
                        continue
                    if (found := self._tried(sample, position)) is not None and (found != outputs).any():
                        suspects.remove(position)
                        tried.append((sample, found))
            if not tried:
                break
            sizes = np.abs([outputs, *(found for _, found in tried)]).max(axis=0) + 1e-300
            base, outputs = tried[int(np.argmax([(np.abs(found - outputs) / sizes).sum() for _, found in tried]))]
        return suspects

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
