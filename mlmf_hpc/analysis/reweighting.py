"""Results under other input distributions, from the same runs: each is weighted by the ratio of the two densities."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.catalogue import with_catalogue
from mlmf_hpc.config.distributions import Constant, Distribution, Empirical
from mlmf_hpc.config.input_keys import InputKeys
from mlmf_hpc.config.inputs import Dependence, InputTables, with_included
from mlmf_hpc.config.schema import explained, read_toml
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.extremes.copulas import inside
from mlmf_hpc.sampling.inputs import EVENT
from mlmf_hpc.sampling.names import FREE, Sampler
from mlmf_hpc.store.shard import row_keys

# A probability below this may be rounding.
NEGLIGIBLE = 1e-12
# So many points of the new distribution show where it lies. They reach to a probability of about 1e-4.
POINTS = 2**14

Scenario = str | Path | Campaign | Mapping[str, Any]


def _keys_of(scenario: Scenario, campaign: Campaign) -> InputKeys:
    """A whole campaign replaces all the inputs. Anything less changes those that it names."""
    if isinstance(scenario, Campaign):
        return scenario
    if isinstance(scenario, Mapping):
        keys, folder, source = dict[str, Any](inputs=scenario), Path(), "inputs"
    else:
        keys, folder, source = read_toml(Path(scenario)), Path(scenario).absolute().parent, str(scenario)
    is_whole = "models" in keys
    keys = {k: v for k, v in keys.items() if k not in Campaign.model_fields.keys() - InputKeys.model_fields.keys()}
    keys = with_catalogue(with_included(keys, folder, source), folder, source)
    if not is_whole:
        own = {key: getattr(campaign, key) for key in InputKeys.model_fields}
        keys = (
            own | keys | ({"inputs": own["inputs"] | keys["inputs"]} if isinstance(keys.get("inputs"), Mapping) else {})
        )
    with explained(source):
        return InputKeys.model_validate(keys)


def _plain(spec: Any) -> Any:
    return spec.model_copy(update={"proposal": None}) if isinstance(spec, Distribution) else spec


def _log_copula(group: Dependence, tables: InputTables, values: Mapping[str, Array]) -> Array:
    specs: list[Any] = [tables.inputs[name] for name in group.inputs]
    return group.build().log_density(
        *(inside(s.build().cdf(values[n])) for n, s in zip(group.inputs, specs, strict=True))
    )


class _Ratio:
    """Of the densities of two sets of inputs. What they share cancels, and so needs no density."""

    def __init__(self, old: InputTables, new: InputTables, where: str) -> None:
        self._old, self._new, self._where = old, new, where
        self.names = [
            name
            for name in old.inputs
            if _plain(old.inputs[name]).model_dump() != _plain(new.inputs[name]).model_dump()
        ]
        self.has_other_dependence = old.dependence != new.dependence
        same = [g for g in old.dependence if g in new.dependence and not {*g.inputs} & {*self.names}]
        self._groups = [(g, t, sign) for t, sign in ((new, 1), (old, -1)) for g in t.dependence if g not in same]
        self.changed = list(dict.fromkeys([*self.names, *(n for g, _, _ in self._groups for n in g.inputs)]))
        self._margins = {name: self._checked(name) for name in self.changed}

    def _checked(self, name: str) -> tuple[Any, Any]:
        specs, what = (self._old.inputs[name], self._new.inputs[name]), f"{self._where}inputs.{name}"
        if isinstance(specs[0], Constant):
            raise InputError(f"{what} was {specs[0].value:g} in every run, so they say nothing of other values")
        if not isinstance(specs[0], Distribution) or not isinstance(specs[1], Distribution):
            raise InputError(
                f"{what}: runs cannot be reweighted to a constant, or with a changed wave_period; give a "
                "distribution as before"
            )
        old, new = specs[0].build(), specs[1].build()
        if old.discrete != new.discrete:
            raise InputError(f"{what} must be {'discrete' if old.discrete else 'continuous'}, as it was in the runs")
        if old.discrete and any(name in group.inputs for group, _, _ in self._groups):
            raise InputError(f"{what} is discrete and depends on another input, which reweighting cannot change")
        if any(isinstance(spec, Empirical) and len({*spec.values}) < len(spec.values) for spec in specs):
            raise InputError(f"{what} repeats values, which have no density; reweighting must leave it as it was")
        ends = (
            ("below", old.lower, float(new.cdf(np.array(old.below)))),
            ("above", old.upper, float(new.sf(np.array(old.upper)))),
        )
        for side, end, chance in ends:
            if chance > NEGLIGIBLE:
                raise InputError(
                    f"{what} now has a probability of {chance:.2g} {side} {end:.6g}, where nothing was sampled; cut "
                    f"it off there with {'lower' if side == 'below' else 'upper'}, or run a new campaign"
                )
        tried = new.ppf((np.arange(POINTS) + 0.5) / POINTS)
        if (never := tried[~(old.logpdf(tried) > -np.inf)]).size:
            raise InputError(f"{what} can now be {never[0]:.6g}, which was never sampled; run a new campaign")
        return old, new

    def __call__(self, values: Mapping[str, Array]) -> Array | float:
        found: Any = 0.0
        with np.errstate(all="ignore"):
            for name in self.names:
                (old, new), x = self._margins[name], values[name]
                found = found + np.where((new.lower <= x) & (x <= new.upper), new.logpdf(x) - old.logpdf(x), -np.inf)
            for group, tables, sign in self._groups:
                found = found + sign * _log_copula(group, tables, values)
            return np.nan_to_num(np.exp(found), nan=0.0, posinf=0.0)


class Reweighting:
    """Called with samples, it gives the ratio of their new density to their old one."""

    def __init__(self, campaign: Campaign, scenario: Scenario) -> None:
        self.sampled, new = campaign, _keys_of(scenario, campaign)
        self._where = f"{scenario}: " if isinstance(scenario, str | Path) else ""
        self._names = campaign.sampler().names
        if campaign.target.sensitivity:
            raise InputError("Sobol indices cannot be reweighted; run `mlmf sensitivity` with the new inputs")
        self._check_names(new)
        by_name = {event.name: event for event in new.events}
        new = new.model_copy(update={"events": tuple(by_name[event.name] for event in campaign.events)})
        pairs = zip(campaign.tables() or [campaign], new.tables() or [new], strict=True)
        self._ratios, self._new = [_Ratio(old, own, self._where) for old, own in pairs], new
        self._of_types = np.array(
            [
                b.per_year / new.rate / (a.per_year / campaign.rate)
                for a, b in zip(campaign.events, new.events, strict=True)
            ]
        )
        self.varied = list(dict.fromkeys(name for ratio in self._ratios for name in ratio.changed))
        self.changed = self.varied + ["the types of event"] * bool((np.abs(self._of_types - 1) > NEGLIGIBLE).any())
        self._check_cuts()
        own = [name for ratio in self._ratios for name in ratio.names]
        self.changed = [name for name in self.changed if name in own or name not in self.varied]
        self.changed += ["the dependence"] * any(ratio.has_other_dependence for ratio in self._ratios)
        self._of_rows = self._row_ratios() if campaign.catalogue else {}
        self.campaign = campaign.model_copy(update={key: getattr(new, key) for key in InputKeys.model_fields})

    def _check_names(self, new: InputKeys) -> None:
        old = self.sampled
        for what, before, now in (
            ("types of event", {e.name for e in old.events}, {e.name for e in new.events}),
            ("inputs", {*old.input_names} - {*old.catalogue_columns}, {*new.input_names} - {*new.catalogue_columns}),
            ("catalogue", {"a catalogue"} if old.catalogue else set(), {"a catalogue"} if new.catalogue else set()),
        ):
            if before != now:
                has = (
                    f"has {some(sorted(now - before))}, which the runs lack"
                    if now - before
                    else f"lacks {some(sorted(before - now))}"
                )
                raise InputError(f"{self._where or 'inputs: '}it {has}; reweighting needs the same {what}")

    def _check_cuts(self) -> None:
        cuts = [cut.name for cut in self.sampled.distribution().cuts]
        linked = {name for group in self.sampled.groups().values() if {*group} & {*cuts} for name in group}
        if affected := [name for name in self.changed if name in linked or (cuts and name not in self.varied)]:
            raise InputError(
                f"{self._where}the proposal for {some(dict.fromkeys(cuts))} sampled only part of its range, so the "
                f"runs cannot be reweighted for {some(affected)}; run a new campaign"
            )

    @cached_property
    def _matched_columns(self) -> list[str]:
        old, new = self.sampled.catalogue, self._new.catalogue
        assert old and new  # noqa: PT018
        names = sorted(old.table.columns.keys() - {old.rate, new.rate})
        if absent := [name for name in names if name not in new.table.columns]:
            raise InputError(
                f"{self._where}{new.file} lacks the column {some(absent)}; give the same events, with other rates"
            )
        return names

    def _row_ratios(self) -> dict[bytes, tuple[float, float]]:
        """By an event's values, its old chance and its new one."""
        chances: dict[bytes, list[float]] = {}
        assert self.sampled.catalogue
        known = self.sampled.catalogue.table.labels
        for side, catalogue in enumerate(filter(None, [self.sampled.catalogue, self._new.catalogue])):
            table, columns = catalogue.table, []
            for name in self._matched_columns:
                codes = {word: code for code, word in enumerate(known.get(name, ()))}
                words = np.array([codes.get(word, -1) for word in table.labels.get(name, ())], float)
                columns.append(words[table.columns[name].astype(int)] if name in table.labels else table.columns[name])
            rates = table.columns[catalogue.rate] if catalogue.rate else np.ones(len(table))
            for key, chance in zip(row_keys(np.column_stack(columns)), (rates / rates.sum()).tolist(), strict=True):
                if side and chance and (key not in chances or not (chances[key][0] or self.sampled.target.every_row)):
                    row = row_keys(np.column_stack(columns)).index(key) + 1
                    raise InputError(
                        f"{self._where}event {row} of {catalogue.file} could never be sampled, so the runs say "
                        "nothing of it; run a new campaign"
                    )
                chances.setdefault(key, [0.0, 0.0])[side] += chance
        self.changed += ["the catalogue's rates"] * any(abs(old - new) > NEGLIGIBLE for old, new in chances.values())
        return {key: (old, new) for key, (old, new) in chances.items()}

    def _rows(self, values: Mapping[str, Array]) -> tuple[list[bytes], Array]:
        keys = row_keys(np.column_stack([values[name] for name in self._matched_columns]))
        return keys, np.array([self._of_rows[key] for key in keys]).reshape(-1, 2).T

    def chances(self) -> Array:
        """The new chance of each row of the catalogue. Rows that are alike share theirs."""
        assert self.sampled.catalogue
        keys, (_, new) = self._rows(self.sampled.catalogue.table.columns)
        _, which, counts = np.unique(np.array(keys, object), return_inverse=True, return_counts=True)
        return new / counts[which]

    def __call__(self, samples: Array) -> Array:
        values, found = dict(zip(self._names, samples.T, strict=True)), np.ones(len(samples))
        for event, ratio in enumerate(self._ratios):
            rows = values[EVENT] == event if self.sampled.events else slice(None)
            found[rows] = ratio({name: values[name][rows] for name in ratio.changed})
            found[rows] *= self._of_types[event] if self.sampled.events else 1
        if self._of_rows:
            old, new = self._rows(values)[1]
            found *= np.divide(new, old, out=np.zeros(len(old)), where=old > 0)
        return found

    @cached_property
    def points(self) -> dict[str, Array]:
        """Of the new distribution, for each input that has changed."""
        sampler = Sampler(0, self._new.distribution(proposing=False))
        return {n: x for n, x in zip(sampler.names, sampler.draw(FREE, 0, POINTS).T, strict=True) if n in self.varied}
