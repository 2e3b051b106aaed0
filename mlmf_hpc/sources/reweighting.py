"""Results under other input distributions, from the same runs: each is weighted by the ratio of the two densities."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.catalogue import Catalogue, with_catalogue
from mlmf_hpc.config.input_keys import InputKeys
from mlmf_hpc.config.inputs import with_included
from mlmf_hpc.config.schema import explained, read_toml
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.messages import Message
from mlmf_hpc.sampling.inputs import EVENT
from mlmf_hpc.sampling.roles import SOBOL_POINTS
from mlmf_hpc.sampling.streams import Sampler
from mlmf_hpc.sources.density_ratio import POINTS, DensityRatio, is_negligible
from mlmf_hpc.store.shard import row_keys

Scenario = str | Path | Campaign | Mapping[str, Any]


def _keys_of(scenario: Scenario, campaign: Campaign) -> InputKeys:
    """A whole campaign replaces all the inputs. Anything less changes those that it names."""
    if isinstance(scenario, Campaign):
        return scenario
    if isinstance(scenario, Mapping):
        keys: dict[str, Any] = {"inputs": scenario}
        folder = Path()
        source = "inputs"
    else:
        keys = read_toml(Path(scenario))
        folder = Path(scenario).absolute().parent
        source = str(scenario)
    is_whole = "models" in keys
    not_of_inputs = Campaign.model_fields.keys() - InputKeys.model_fields.keys()
    keys = {key: value for key, value in keys.items() if key not in not_of_inputs}
    keys = with_catalogue(with_included(keys, folder, source), folder, source)
    if not is_whole:
        if isinstance(keys.get("inputs"), Mapping):
            keys["inputs"] = campaign.inputs | keys["inputs"]
        keys = {key: getattr(campaign, key) for key in InputKeys.model_fields} | keys
    with explained(source):
        return InputKeys.model_validate(keys)


class _EventRatios:
    """The old and the new chances of a catalogue's events, which are known by their values."""

    def __init__(self, old: Catalogue, new: Catalogue, has_run_every_row: bool, where: str) -> None:
        self._old = old
        self._columns = sorted(old.table.columns.keys() - {old.rate, new.rate})
        absent = [name for name in self._columns if name not in new.table.columns]
        if absent:
            raise InputError(
                f"{where}{new.file} lacks the column {some(absent)}; give the same events, with other rates"
            )
        self._old_chances = self._chances_in(old)
        self._new_chances = self._chances_in(new)
        for key, chance in self._new_chances.items():
            could_be_run = self._old_chances.get(key) or (has_run_every_row and key in self._old_chances)
            if chance and not could_be_run:
                raise InputError(
                    f"{where}event {self._keys_in(new).index(key) + 1} of {new.file} could never be sampled, so the "
                    "runs say nothing of it; run a new campaign"
                )

    def _keys_in(self, catalogue: Catalogue) -> list[bytes]:
        """Text is given the old catalogue's codes."""
        table = catalogue.table
        values = dict(table.columns)
        for name, words in table.labels.items():
            old_codes = {word: code for code, word in enumerate(self._old.table.labels.get(name, ()))}
            values[name] = np.array([old_codes.get(word, -1) for word in words], float)[values[name].astype(int)]
        return self._keys_of(values)

    def _keys_of(self, values: Mapping[str, Array]) -> list[bytes]:
        return row_keys(np.column_stack([values[name] for name in self._columns]))

    def _chances_in(self, catalogue: Catalogue) -> dict[bytes, float]:
        table = catalogue.table
        rates = table.columns[catalogue.rate] if catalogue.rate else np.ones(len(table))
        chances: dict[bytes, float] = {}
        for key, chance in zip(self._keys_in(catalogue), (rates / rates.sum()).tolist(), strict=True):
            chances[key] = chances.get(key, 0.0) + chance
        return chances

    @property
    def has_changed(self) -> bool:
        changes = [self._new_chances.get(key, 0.0) - chance for key, chance in self._old_chances.items()]
        return not is_negligible(np.array(changes))

    def new_chances(self) -> Array:
        """Of each row of the old catalogue. Rows that are alike share theirs."""
        keys = self._keys_in(self._old)
        _, kinds, counts = np.unique(np.array(keys, object), return_inverse=True, return_counts=True)
        return np.array([self._new_chances.get(key, 0.0) for key in keys]) / counts[kinds]

    def __call__(self, values: Mapping[str, Array]) -> Array:
        keys = self._keys_of(values)
        old = np.array([self._old_chances[key] for key in keys])
        new = np.array([self._new_chances.get(key, 0.0) for key in keys])
        return np.divide(new, old, out=np.zeros(len(old)), where=old > 0)


class Reweighting:
    """Called with samples, it gives the ratio of their new density to their old one."""

    def __init__(self, campaign: Campaign, scenario: Scenario) -> None:
        self.sampled = campaign
        self._where = f"{scenario}: " if isinstance(scenario, str | Path) else ""
        self._names = campaign.sampler().names
        new = _keys_of(scenario, campaign)
        if campaign.target.sensitivity:
            raise InputError(
                Message("Sobol indices cannot be reweighted; run `{mlmf sensitivity}` with the new inputs")
            )
        self._check_names(new)
        by_name = {event.name: event for event in new.events}
        self._new = new.model_copy(update={"events": tuple(by_name[event.name] for event in campaign.events)})
        self.campaign = campaign.model_copy(update={key: getattr(self._new, key) for key in InputKeys.model_fields})
        tables_by_type = zip(campaign.tables() or [campaign], self._new.tables() or [self._new], strict=True)
        self._density_ratios = [DensityRatio(before, now, self._where) for before, now in tables_by_type]
        old_chances = np.array([event.per_year for event in campaign.events]) / campaign.rate
        self._type_ratios = np.array([event.per_year for event in self._new.events]) / self._new.rate / old_chances
        self._varied = list(dict.fromkeys(name for ratio in self._density_ratios for name in ratio.inputs))
        self._check_cuts()
        self._event_ratios = None
        if campaign.catalogue and new.catalogue:
            self._event_ratios = _EventRatios(campaign.catalogue, new.catalogue, campaign.target.every_row, self._where)

    @property
    def _has_other_types(self) -> bool:
        return not is_negligible(self._type_ratios - 1)

    @property
    def changed(self) -> list[str]:
        """In words, for a message."""
        margins = {name for ratio in self._density_ratios for name in ratio.changed_margins}
        changed = [name for name in self._varied if name in margins]
        if self._has_other_types:
            changed.append("the types of event")
        if any(ratio.has_other_dependence for ratio in self._density_ratios):
            changed.append("the dependence")
        if self._event_ratios and self._event_ratios.has_changed:
            changed.append("the catalogue's rates")
        return changed

    def _check_names(self, new: InputKeys) -> None:
        for (what, before), now in zip(_names_in(self.sampled).items(), _names_in(new).values(), strict=True):
            if before == now:
                continue
            if now - before:
                difference = f"has {some(sorted(now - before))}, which the runs lack"
            else:
                difference = f"lacks {some(sorted(before - now))}"
            raise InputError(f"{self._where or 'inputs: '}it {difference}; reweighting needs the same {what}")

    def _check_cuts(self) -> None:
        cuts = list(dict.fromkeys(cut.name for cut in self.sampled.distribution().cuts))
        linked = {name for group in self.sampled.groups().values() if set(group) & set(cuts) for name in group}
        affected = [name for name in self._varied if name in linked]
        if cuts and self._has_other_types:
            affected.append("the types of event")
        if affected:
            raise InputError(
                f"{self._where}the proposal for {some(cuts)} sampled only part of its range, so the "
                f"runs cannot be reweighted for {some(affected)}; run a new campaign"
            )

    def chances(self) -> Array:
        """The new chance of each row of the catalogue."""
        assert self._event_ratios
        return self._event_ratios.new_chances()

    def __call__(self, samples: Array) -> Array:
        values = dict(zip(self._names, samples.T, strict=True))
        ratios = np.ones(len(samples))
        if not self.sampled.events:
            ratios *= self._density_ratios[0](values)
        for event, type_ratio in enumerate(self._type_ratios):
            rows = values[EVENT] == event
            density_ratio = self._density_ratios[event]
            ratios[rows] = type_ratio * density_ratio({name: values[name][rows] for name in density_ratio.inputs})
        if self._event_ratios:
            ratios *= self._event_ratios(values)
        return ratios

    @cached_property
    def points(self) -> dict[str, Array]:
        """Of the new distribution, for each input whose density has changed."""
        sampler = Sampler(0, self._new.distribution(proposing=False))
        by_name = dict(zip(sampler.names, sampler.draw(SOBOL_POINTS, 0, POINTS).T, strict=True))
        return {name: points for name, points in by_name.items() if name in self._varied}


def _names_in(keys: InputKeys) -> dict[str, set[str]]:
    """What must be the same in both sets of inputs."""
    return {
        "types of event": {event.name for event in keys.events},
        "inputs": set(keys.input_names) - set(keys.catalogue_columns),
        "catalogue": {"a catalogue"} if keys.catalogue else set(),
    }
