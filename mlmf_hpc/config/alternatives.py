"""From a campaign's options and scenarios to its alternatives, and the models that have to run for them.

A *variant* is a model as some alternatives run it. It has a name of its own, and is run and stored like any model.
Alternatives that leave a model and the inputs the same share its variant, and so its runs.
"""

import hashlib
import itertools
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from pydantic import TypeAdapter

from mlmf_hpc.config import consistency
from mlmf_hpc.config.alternative_keys import MAX_ALTERNATIVES, Changes
from mlmf_hpc.config.campaign_keys import MAX_OUTPUTS, CampaignKeys
from mlmf_hpc.config.distributions import Constant, WavePeriod
from mlmf_hpc.config.models import IN_CODE, KINDS, AnyModel, ModelSpec
from mlmf_hpc.config.outputs import Output, with_thresholds_converted
from mlmf_hpc.config.schema import KeyProblem, checked_as
from mlmf_hpc.errors import suggest

# The keys of an output that an alternative may change. The others say what is compared.
_KEYS_OF_TOTALS = ["curve", "exposure", "above"]
_KEYS_OF_FIELDS = ["grid"]
# The keys of a model that pair its runs with those of other alternatives.
_FIXED_MODEL_KEYS = ("name", "levels")


@dataclass(frozen=True, eq=False)
class Alternative:
    """One option in one scenario. Either is None if the campaign has no such table."""

    option: str | None
    scenario: str | None
    inputs: dict[str, Any]  # those that differ from the campaign's own
    models: dict[str, ModelSpec]  # by the name of each model, its variant
    outputs: tuple[Output, ...]

    @property
    def label(self) -> str:
        return ", ".join(filter(None, [self.option, self.scenario]))

    def has_runs_of(self, other: "Alternative") -> bool:
        return [model.name for model in self.models.values()] == [model.name for model in other.models.values()]

    def output(self, name: str) -> Output:
        return next(output for output in self.outputs if output.name == name)

    def is_same_as(self, other: "Alternative", output: Output) -> bool:
        """Whether this output must have the same value in both."""
        names = [output.name, *output.limits]
        names += [field for field in (self.output(name).of for name in names) if field]
        return self.has_runs_of(other) and all(self.output(name) == other.output(name) for name in names)


class _Table(NamedTuple):
    kind: str  # "options" or "scenarios"
    name: str
    changes: Changes

    @property
    def key(self) -> str:
        return f"{self.kind}.{self.name}"


def alternatives_of(campaign: CampaignKeys) -> tuple[Alternative, ...]:
    """By scenario, and within it by option. Raises KeyProblem for the first change that cannot be made."""
    if not campaign.has_alternatives:
        return ()
    options: list[_Table | None] = [_Table("options", name, changes) for name, changes in campaign.options.items()]
    scenarios: list[_Table | None] = [
        _Table("scenarios", name, changes) for name, changes in campaign.scenarios.items()
    ]
    _check_size(campaign)
    for table in filter(None, [*options, *scenarios]):
        _check_inputs(campaign, table)
        _check_names(campaign, table)
    variants = _Variants(campaign)
    alternatives = []
    for scenario, option in itertools.product(scenarios or [None], options or [None]):
        if option and scenario:
            _check_apart(option, scenario)
        tables = [table for table in (option, scenario) if table]
        alternative = Alternative(
            option=option.name if option else None,
            scenario=scenario.name if scenario else None,
            inputs={name: spec for table in tables for name, spec in _changed_inputs(campaign, table).items()},
            models={model.name: variants.of(model, tables) for model in campaign.models},
            outputs=tuple(_changed_output(campaign, output, tables) for output in campaign.outputs),
        )
        alternatives.append(alternative)
    return tuple(alternatives)


def _check_size(campaign: CampaignKeys) -> None:
    key = "options" if campaign.options else "scenarios"
    count = max(len(campaign.options), 1) * max(len(campaign.scenarios), 1)
    if count > MAX_ALTERNATIVES:
        raise KeyProblem(
            key, f"times scenarios make {count} alternatives, and the limit is {MAX_ALTERNATIVES}; leave some out"
        )
    if count * len(campaign.outputs) > MAX_OUTPUTS:
        raise KeyProblem(
            key,
            f"make {count} alternatives of {len(campaign.outputs):,} outputs each, and the limit is {MAX_OUTPUTS:,} "
            "in all; join some outputs in a field",
        )


def _check_inputs(campaign: CampaignKeys, table: _Table) -> None:
    own_inputs = (campaign.tables() or [campaign])[0].inputs
    for name, spec in table.changes.inputs.items():
        key = f"{table.key}.inputs.{name}"
        if name in campaign.catalogue_columns:
            raise KeyProblem(
                key, "is a column of the catalogue, whose events are the same everywhere; add an input for the change"
            )
        if name not in own_inputs:
            advice = suggest(name, own_inputs) if own_inputs else "there are none"
            raise KeyProblem(key, f"is not an input, and a new one needs its usual value under [inputs]; {advice}")
        if getattr(spec, "proposal", None):
            raise KeyProblem(f"{key}.proposal", "would give this alternative other samples; give it under [inputs]")
        is_text = isinstance(spec, Constant) and isinstance(spec.value, str)
        if is_text != (name in campaign.text_inputs):
            kind = "text" if name in campaign.text_inputs else "a number or a distribution"
            raise KeyProblem(key, f"must be {kind}, as it is under [inputs]")
        if isinstance(spec, WavePeriod) and spec.height != getattr(own_inputs[name], "height", None):
            raise KeyProblem(key, "can be a wave_period only if it is one under [inputs], with the same height")


def _check_names(campaign: CampaignKeys, table: _Table) -> None:
    models = [model.name for model in campaign.models]
    for name, keys in table.changes.models.items():
        if name not in models:
            raise KeyProblem(f"{table.key}.models.{name}", f"is not a model; {suggest(name, models)}")
        for key in keys.keys() & set(_FIXED_MODEL_KEYS):
            raise KeyProblem(f"{table.key}.models.{name}.{key}", "must be the same in all alternatives; leave it out")
    changeable = {output.name: _KEYS_OF_TOTALS for output in campaign.outputs if output.total}
    changeable |= {output.name: _KEYS_OF_FIELDS for output in campaign.fields if output.grid}
    for name, keys in table.changes.outputs.items():
        if name not in changeable:
            advice = suggest(name, changeable) if changeable else "there are none"
            raise KeyProblem(f"{table.key}.outputs.{name}", f"is neither a total nor a field with a grid; {advice}")
        for key in keys:
            if key not in changeable[name]:
                advice = suggest(key, changeable[name])
                raise KeyProblem(f"{table.key}.outputs.{name}.{key}", f"cannot differ between alternatives; {advice}")


def _paths(keys: Mapping[str, Any], within: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    for key, value in keys.items():
        if isinstance(value, Mapping):
            yield from _paths(value, (*within, key))
        else:
            yield *within, key


def _changed_keys(changes: Changes) -> set[tuple[str, ...]]:
    outputs = {name: _with_file_tables(keys) for name, keys in changes.outputs.items()}
    return set(_paths({"inputs": dict.fromkeys(changes.inputs), "models": changes.models, "outputs": outputs}))


def _check_apart(option: _Table, scenario: _Table) -> None:
    for path in sorted(_changed_keys(option.changes) & _changed_keys(scenario.changes)):
        raise KeyProblem(
            ".".join([scenario.key, *path]),
            f"is also changed by {option.key}, so one would hide the other; give each an input or a key of its own",
        )


def _changed_inputs(campaign: CampaignKeys, table: _Table) -> dict[str, Any]:
    """Without those that only repeat the campaign's own."""
    changed = {}
    for name, spec in table.changes.inputs.items():
        if any(tables.inputs[name] != spec for tables in campaign.tables() or [campaign]):
            changed[name] = spec
    return changed


def _merged(keys: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A table within keeps the keys that the changes leave out."""
    merged = dict(keys)
    for key, value in changes.items():
        if isinstance(value, Mapping) and isinstance(merged.get(key), Mapping):
            value = _merged(merged[key], value)
        merged[key] = value
    return merged


class _Variants:
    def __init__(self, campaign: CampaignKeys) -> None:
        self._campaign = campaign
        self._known: dict[str, ModelSpec] = {}  # by all that tells them apart
        self._names = {model.name for model in campaign.models}

    def of(self, model: ModelSpec, tables: list[_Table]) -> ModelSpec:
        """It is named for the tables that change it, in the first alternative that has it."""
        spec = model
        inputs: dict[str, Any] = {}
        changed_by = []
        functions = []  # The stored campaign cannot tell functions apart, so each table's counts as another.
        for table in tables:
            keys = table.changes.models.get(model.name, {})
            changed = self._changed(spec, keys, table)
            own_inputs = _changed_inputs(self._campaign, table)
            has_function = any(callable(value) or value == IN_CODE for value in keys.values())
            if has_function:
                functions.append(table.key)
            if has_function or own_inputs or _dumped(changed) != _dumped(spec):
                changed_by.append(table.name)
            spec = changed
            inputs |= {name: _dumped(own) for name, own in own_inputs.items()}
        if not changed_by:
            return model
        identity = json.dumps([_dumped(spec), inputs, functions], sort_keys=True)
        if identity not in self._known:
            self._known[identity] = spec.model_copy(update={"name": self._new_name(model.name, changed_by)})
        return self._known[identity]

    def _changed(self, spec: ModelSpec, changes: Mapping[str, Any], table: _Table) -> ModelSpec:
        if not changes:
            return spec
        keys = spec.model_dump(exclude_defaults=True)
        if changes.keys() & KINDS.keys():
            del keys[spec.kind]
        with checked_as(f"{table.key}.models.{spec.name}"):
            changed = TypeAdapter(AnyModel).validate_python(_merged(keys, changes))
            consistency.check_model(self._campaign, changed)
        return changed

    def _new_name(self, model: str, changed_by: list[str]) -> str:
        name = f"{model} ({', '.join(changed_by)})"
        while name in self._names:
            name += "'"
        self._names.add(name)
        return name


def _dumped(section: Any) -> dict[str, Any]:
    return section.model_dump(mode="json", exclude_defaults=True)


def _with_file_tables(keys: Mapping[str, Any]) -> dict[str, Any]:
    """A total's keys, with a table in place of each plain path."""
    tables = dict(keys)
    for key in keys.keys() & {"curve", "exposure"}:
        if not isinstance(keys[key], Mapping):
            tables[key] = {"file": keys[key]}
    return tables


def _changed_output(campaign: CampaignKeys, output: Output, tables: list[_Table]) -> Output:
    changed = output
    for table in tables:
        changes = table.changes.outputs.get(output.name)
        if not changes:
            continue
        keys = _merged(_with_file_tables(changed.model_dump(exclude_defaults=True)), _with_file_tables(changes))
        with checked_as(f"{table.key}.outputs.{output.name}"):
            keys, *_ = with_thresholds_converted([keys, *campaign.fields])
            changed = Output.model_validate(keys)
    if _with_file_tables(_dumped(changed)) == _with_file_tables(_dumped(output)):
        return output
    if changed.files and _file_keys(changed) != _file_keys(output):
        digest = hashlib.sha256(_file_keys(changed).encode()).hexdigest()
        changed._inventory_name = f"{output.name}-{digest[:8]}"
    return changed


def _file_keys(output: Output) -> str:
    """All that decides what is read from its files."""
    if output.grid:
        return output.grid
    return output.curve_keys.model_dump_json() + output.exposure_keys.model_dump_json(exclude={"floor_rise"})
