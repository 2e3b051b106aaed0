"""Finding the stored models and outputs that a campaign's own are, whatever they are called now."""

import json
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

from pydantic import TypeAdapter

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import AnyModel
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.models.sources import Source, Sources, code_of, find_sources
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.fingerprint import Fingerprint, differences
from mlmf_hpc.store.manifest import Manifest, first_names, returned_outputs
from mlmf_hpc.store.names import Names, StoredModel


class Consent(NamedTuple):
    """What the user allows, where stored runs do not fit the campaign."""

    accept_changed_code: bool = False  # they are kept as they are
    run_again: bool = False  # they are made again


def _identity(defined: Mapping[str, Any]) -> str:
    """A range only decides which runs fail."""
    return json.dumps({key: value for key, value in defined.items() if key != "range"}, sort_keys=True)


def _unused(name: str, taken: Collection[str], separator: str) -> str:
    """The name, with the lowest number after it that is needed to set it apart."""
    candidate = name
    number = 1
    while candidate in taken:
        number += 1
        candidate = f"{name}{separator}{number}"
    return candidate


def _with_normalised_sources(manifest: Manifest, directory: Directory) -> Fingerprint:
    """Format 1 recorded no digests of those, so they are computed from the directory's copies of the files."""
    normalised = dict(manifest.fingerprint.essences)
    for keys in manifest.models:
        model = keys["name"]
        if model in normalised:
            continue
        digests = manifest.fingerprint.models[model]["sources"]
        paths = {name: directory.source / name for name in digests if name.endswith(".py")}
        with suppress(InputError, OSError):
            if all(Source.of(path).digest == digests[name] for name, path in paths.items()):
                spec = TypeAdapter(AnyModel).validate_python(keys)
                normalised[model] = code_of(spec, directory.source, paths).normalised_digests() if paths else {}
    return manifest.fingerprint.model_copy(update={"essences": normalised})


def returned_keys(manifest: Manifest) -> list[str]:
    """What the models of the stored campaign call the outputs that they return."""
    return [output.get("key", output["name"]) for output in returned_outputs(manifest.campaign)]


def _agree_in_order(first: list[str], second: list[str]) -> bool:
    """Whether the names that both have are in the same order."""
    shared = set(first) & set(second)
    return [name for name in first if name in shared] == [name for name in second if name in shared]


class Match:
    """A campaign's models and outputs, set against those of a directory. `with_runs` names stored models."""

    def __init__(
        self,
        campaign: Campaign,
        sources: Sources,
        old: Manifest,
        directory: Directory,
        with_runs: Collection[str],
        consent: Consent,
    ) -> None:
        self._campaign = campaign
        self._sources = sources
        self._old = old
        self._consent = consent
        self._directory = old.naming(directory)
        self._with_runs = with_runs
        self._before = _with_normalised_sources(old, directory)
        self._new = Fingerprint.of(campaign, sources)
        dumped = campaign.flattened().model_dump(mode="json", exclude_defaults=True)
        self._keys = {keys["name"]: keys for keys in dumped["models"]}
        self._wanted = {name: model.definitions for name, model in first_names(dumped, self._keys).models.items()}
        self._in_use = [keys["name"] for keys in old.models]
        self.was: dict[str, str] = {}  # for each model that is stored, its last name
        self.changes: dict[str, list[str]] = {}  # for those, what may make their runs differ
        self.edited_sources: dict[str, set[str]] = {}  # for those, the names of the sources that differ
        self.warnings: list[str] = []
        self._keys_renamed_in_code: set[str] = set()
        self._pair_models()
        self.names, self.fingerprint = self._combined()

    @cached_property
    def renamed_keys(self) -> dict[str, str]:
        """From each new key to the one that it has replaced in the list of outputs."""
        before = returned_keys(self._old)
        now = self._campaign.returned_keys
        if len(now) != len(before):
            return {}
        gone = set(before) - set(now)
        new = set(now) - set(before)
        return {key: old for key, old in zip(now, before, strict=True) if key in new and old in gone}

    @cached_property
    def _with_old_keys(self) -> Fingerprint:
        return Fingerprint.of(self._campaign, find_sources(self._campaign, self.renamed_keys))

    def _old_program(self, was: str) -> Any:
        for keys in self._old.models:
            if keys["name"] == was:
                return keys.get("program")
        return None

    def _is_same(self, was: str, name: str) -> bool:
        if was != name:
            # Two builds of a solver may be two models, and only `program` tells them apart.
            if self._old_program(was) != self._keys[name].get("program"):
                return False
            if self._before.cannot_tell(was, self._new, name):
                return False
        if not self._before.code_changes(was, self._new, name):
            return True
        if self.renamed_keys and not self._before.code_changes(was, self._with_old_keys, name):
            self._keys_renamed_in_code.add(name)
            return True
        return False

    def _pair_models(self) -> None:
        """By code and name, then by code alone, and then by name alone."""
        stored = self._old.names.models
        self.was = {name: name for name in self._keys if name in stored and self._is_same(name, name)}
        for position, name in enumerate(self._keys):
            if name not in self.was:
                self._pair_by_code(name, position)
        for name in self._keys:
            is_paired = name in self.was or name in self.was.values()
            # An alternative with other inputs is another one, whatever the user accepts.
            if name not in stored or is_paired or self._before.has_other_inputs(name, self._new, name):
                continue
            # Runs that are made again are kept apart from the old ones, which count again if the code is restored.
            if self._consent.accept_changed_code or not self._consent.run_again or name not in self._with_runs:
                self.was[name] = name
                self.changes[name] = self._before.code_changes(name, self._new, name)
                self.edited_sources[name] = set(self._before.edited_sources(name, self._new, name))

    def _pair_by_code(self, name: str, position: int) -> None:
        """The stored model that was last at this position in the campaign is tried first."""
        unpaired = [was for was in self._old.names.models if was not in self.was.values()]
        at_position = self._in_use[position : position + 1]
        for was in sorted(unpaired, key=lambda was: was not in at_position):
            if self._is_same(was, name):
                self.was[name] = was
                return

    def _having_runs(self) -> list[tuple[str, str]]:
        """The name of each model that has runs, and the name under which they are stored."""
        return [(name, was) for name, was in self.was.items() if was in self._with_runs]

    def cannot_tell(self) -> list[str]:
        return [name for name, was in self._having_runs() if self._before.cannot_tell(was, self._new, name)]

    def state_changes(self) -> dict[str, list[str]]:
        """For each model that has runs: the values that it both reads and writes, and that differ from before."""
        changes = {name: self._before.state_changes(was, self._new, name) for name, was in self._having_runs()}
        return {name: values for name, values in changes.items() if values}

    def suspicions(self) -> list[str]:
        """For the models that have runs of an earlier release: what it may have been wrong about."""
        suspicions = []
        for name, was in self._having_runs():
            suspicions += [f"{name}: {fault}" for fault in self._before.suspicions(was, self._new, name)]
        return suspicions

    def _returns_by_position(self, name: str) -> bool | None:
        """None if that is not known."""
        by_name = self._directory.returns(self.was[name], by_name=True).exists()
        by_position = self._directory.returns(self.was[name], by_name=False).exists()
        if by_name != by_position:
            return by_position
        if not any("key" in defined for defined in self._wanted[name].values()):
            return False
        code = next((source.code for source in self._sources[name].values() if source.code), None)
        if "umbridge" in self._keys[name] or (code and code.returns_by_position()):
            return True
        return None

    def _is_unchanged(self, name: str) -> bool:
        return name in self.was and name not in self.changes

    def _stored_model(self, name: str) -> StoredModel:
        old = self._old.names.models[self.was.get(name, name)]
        wanted = self._wanted[name]
        by_identity = {_identity(defined): stored for stored, defined in old.definitions.items()}
        follows_keys = self.renamed_keys and (
            name in self._keys_renamed_in_code or (self._is_unchanged(name) and self._returns_by_position(name))
        )
        definitions = dict(old.definitions)
        columns = {}
        for output, defined in wanted.items():
            sought = defined
            if follows_keys and defined.get("key") in self.renamed_keys:
                sought = defined | {"key": self.renamed_keys[defined["key"]]}
            stored = self._stored_output(old, by_identity, output, defined, sought)
            if stored and name in self.was:
                for change in differences(definitions[stored], sought, f"outputs.{output}"):
                    self.changes.setdefault(name, []).append(f"model {name}: {change}")
            columns[output] = stored or _unused(output, definitions, "~")
            definitions[columns[output]] = defined
        return StoredModel(old.name, columns, definitions, self._orders(name, old, list(columns.values())))

    def _stored_output(
        self,
        old: StoredModel,
        by_identity: dict[str, str],
        output: str,
        defined: Mapping[str, Any],
        sought: Mapping[str, Any],
    ) -> str | None:
        """The name under which this output is stored, if it is. `sought` is its definition with its old key."""
        last = old.definitions.get(old.columns.get(output, ""))
        identity = _identity(sought)
        if last and _identity(last) == identity:
            return old.columns[output]
        if identity in by_identity:
            return by_identity[identity]
        if last is None or not self._consent.accept_changed_code:
            return None
        is_in_place = all(last.get(key) == defined.get(key) for key in ("field", "at", "key"))
        return old.columns[output] if is_in_place else None

    def _orders(self, name: str, old: StoredModel, now: list[str]) -> list[list[str]]:
        """Unchanged code returns what it did. Changed code may follow the new list, which only its length can show."""
        if self.was.get(name, name) not in self._with_runs:
            return [now]
        orders = [order for order in old.orders if set(now) <= set(order)]
        is_in_order = bool(old.orders) and all(_agree_in_order(order, now) for order in old.orders)
        if not self._is_unchanged(name) or not orders:
            if not is_in_order:
                return []
            of_other_lengths = [order for order in orders if len(order) != len(now)]
            return [now, *of_other_lengths]
        if not is_in_order and self._returns_by_position(name) is not False:
            keys = some((old.definitions[stored].get("key", stored) for stored in orders[0]), 8)
            self.warnings.append(
                f"a sequence that {name} returns is still read in the order of its first runs ({keys}), but a new "
                "directory would read it in the new order of the outputs. A dictionary by name is safe in both"
            )
        return orders

    def _combined(self) -> tuple[Names, Fingerprint]:
        """Models and levels that the campaign no longer has are remembered, since their runs may be used again."""
        old = self._old.names
        before = self._before
        stored = self._present_models()
        models = dict(self._new.models)
        normalised = dict(self._new.essences)
        for name, was in self.was.items():
            by_level = before.models[was]["by_level"] | models[name]["by_level"]
            models[name] = models[name] | {"by_level": by_level}
        last_names = self._last_output_names(stored)
        dropped = [was for was in old.models if was not in self.was.values()]
        for was in dropped:
            name = was
            if was in stored:
                name = _unused(f"{was} (earlier)", {*stored, *dropped}, " ")
            # An output that it lacks gets a name that no shard has.
            columns = {output: old.models[was].columns.get(last, "") for output, last in last_names.items()}
            stored[name] = replace(old.models[was], columns=columns)
            models[name] = before.models[was]
            normalised[name] = before.essences.get(was, {})
        fingerprint = Fingerprint(samples=self._new.samples, models=models, essences=normalised)
        return Names(stored, old.first_outputs), fingerprint

    def _present_models(self) -> dict[str, StoredModel]:
        """How each of the campaign's models is stored from now on."""
        old_models = self._old.names.models
        taken = {model.name for model in old_models.values()}
        stored = {}
        for name, wanted in self._wanted.items():
            if name in self.was:
                stored[name] = self._stored_model(name)
                continue
            stored_name = _unused(name, taken, "~")
            taken.add(stored_name)
            if name in old_models and name not in self.was.values():  # Its new code may return the same sequence.
                stored[name] = replace(self._stored_model(name), name=stored_name)
            else:
                columns = {output: output for output in wanted}
                stored[name] = StoredModel(stored_name, columns, definitions=wanted, orders=[list(wanted)])
        return stored

    def _last_output_names(self, stored: dict[str, StoredModel]) -> dict[str, str]:
        """What the last campaign called each output, going by the first model that both have. Empty for a new one."""
        for name, was in self.was.items():
            if was in self._in_use:
                by_column = {column: output for output, column in self._old.names.models[was].columns.items()}
                return {output: by_column.get(column, "") for output, column in stored[name].columns.items()}
        return {output: output for output in self._campaign.returned_names}

    def before(self) -> Names:
        """The new names of the models, with the outputs that each last had. A model that returns is read as it is."""
        models = {}
        for name, model in self.names.models.items():
            columns = {}
            if name in self.was and self.was[name] in self._in_use:
                columns = self._old.names.models[self.was[name]].columns
            models[name] = replace(model, columns=columns)
        return replace(self.names, models=models)

    def announced(self) -> Names:
        """The old names, with the definitions of the new outputs. Shards may hold those only once this is recorded."""
        models = dict(self._old.names.models)
        for name, was in self.was.items():
            definitions = self.names.models[name].definitions | models[was].definitions
            models[was] = replace(models[was], definitions=definitions)
        return replace(self._old.names, models=models)
