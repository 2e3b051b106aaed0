"""Finding the stored models and outputs that a campaign's own are, whatever they are called now."""

import itertools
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
from mlmf_hpc.store.manifest import Manifest, first_names
from mlmf_hpc.store.names import Names, StoredModel


class Consent(NamedTuple):
    """What the user allows, where stored runs do not fit the campaign."""

    accept_changed_code: bool = False  # they are kept as they are
    run_again: bool = False  # they are made again


def _identity(defined: Mapping[str, Any]) -> str:
    """A range only decides which runs fail."""
    return json.dumps({key: value for key, value in defined.items() if key != "range"}, sort_keys=True)


def _unused(name: str, taken: Collection[str], pattern: str) -> str:
    return next(
        n for n in itertools.chain([name], (pattern.format(name, i) for i in itertools.count(2))) if n not in taken
    )


def with_essences(manifest: Manifest, directory: Directory) -> Fingerprint:
    """Format 1 recorded none, so they are computed from the directory's copies of the files."""
    essences = dict(manifest.fingerprint.essences)
    for keys in [keys for keys in manifest.campaign["models"] if keys["name"] not in essences]:
        digests = manifest.fingerprint.models[keys["name"]]["sources"]
        paths = {name: directory.source / name for name in digests if name.endswith(".py")}
        with suppress(InputError, OSError):
            if all(Source.of(path).digest == digests[name] for name, path in paths.items()):
                spec = TypeAdapter(AnyModel).validate_python(keys)
                essences[keys["name"]] = code_of(spec, directory.source, paths).normalised_digests() if paths else {}
    return manifest.fingerprint.model_copy(update={"essences": essences})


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
        self._before = with_essences(old, directory)
        self._new = Fingerprint.of(campaign, sources)
        dumped = campaign.model_dump(mode="json", exclude_defaults=True)
        self._keys = {keys["name"]: keys for keys in dumped["models"]}
        self._wanted = {name: model.definitions for name, model in first_names(dumped, self._keys).models.items()}
        self._in_use = [keys["name"] for keys in old.campaign["models"]]
        self.was: dict[str, str] = {}  # for each model that is stored, its last name
        self.changes: dict[str, list[str]] = {}  # for those, what may make their runs differ
        self.warnings: list[str] = []
        self._keys_renamed_in_code: set[str] = set()
        self._pair_models()
        self.names, self.fingerprint = self._combined()

    @cached_property
    def renamed_keys(self) -> dict[str, str]:
        """From each new key to the one that it has replaced in the list of outputs."""
        before = [o.get("key", o["name"]) for o in self._old.campaign["outputs"] if "of" not in o]
        now = self._campaign.returned_keys
        gone = {*before} - {*now}
        new = {*now} - {*before}
        pairs = zip(now, before, strict=True) if len(now) == len(before) else ()
        return {key: old for key, old in pairs if key in new and old in gone}

    @cached_property
    def _with_old_keys(self) -> Fingerprint:
        return Fingerprint.of(self._campaign, find_sources(self._campaign, self.renamed_keys))

    def _is_same(self, was: str, name: str) -> bool:
        if was != name:
            # Two builds of a solver may be two models, and only `program` tells them apart.
            old_keys: Mapping[str, Any] = next(
                (keys for keys in self._old.campaign["models"] if keys["name"] == was), {}
            )
            if old_keys.get("program") != self._keys[name].get("program") or self._before.cannot_tell(
                was, self._new, name
            ):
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
            free = [was for was in stored if was not in self.was.values()]
            free.sort(key=lambda was: self._in_use[position : position + 1] != [was])
            if name not in self.was and (found := next((was for was in free if self._is_same(was, name)), None)):
                self.was[name] = found
        for name in [name for name in self._keys if name in stored and name not in {*self.was, *self.was.values()}]:
            # Runs that are made again are kept apart from the old ones, which count again if the code is restored.
            if self._consent.accept_changed_code or not self._consent.run_again or name not in self._with_runs:
                self.was[name], self.changes[name] = name, self._before.code_changes(name, self._new, name)

    def _having_runs(self) -> list[tuple[str, str]]:
        """The name of each model that has runs, and the name under which they are stored."""
        return [(name, was) for name, was in self.was.items() if was in self._with_runs]

    def cannot_tell(self) -> list[str]:
        return [name for name, was in self._having_runs() if self._before.cannot_tell(was, self._new, name)]

    def state_changes(self) -> dict[str, list[str]]:
        """For each model that has runs: the values that it both reads and writes, and that differ from before."""
        found = {name: self._before.state_changes(was, self._new, name) for name, was in self._having_runs()}
        return {name: values for name, values in found.items() if values}

    def suspicions(self) -> list[str]:
        """For the models that have runs of an earlier release: what it may have been wrong about."""
        found = {name: self._before.suspicions(was, self._new, name) for name, was in self._having_runs()}
        return [f"{name}: {fault}" for name, faults in found.items() for fault in faults]

    def _returns_by_position(self, name: str) -> bool | None:
        """None if that is not known."""
        by_name, by_position = (self._directory.returns(self.was[name], kind).exists() for kind in (True, False))
        if by_name != by_position:
            return by_position
        if not any("key" in defined for defined in self._wanted[name].values()):
            return False
        code = next((source.code for source in self._sources[name].values() if source.code), None)
        return True if "umbridge" in self._keys[name] or (code and code.returns_by_position()) else None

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
            last = old.definitions.get(old.columns.get(output, ""))
            is_renamed = follows_keys and defined.get("key") in self.renamed_keys
            sought = defined | {"key": self.renamed_keys[defined["key"]]} if is_renamed else defined
            stored = old.columns[output] if last and _identity(last) == _identity(sought) else None
            stored = stored or by_identity.get(_identity(sought))
            if not stored and last is not None and self._consent.accept_changed_code:
                is_in_place = all(last.get(key) == defined.get(key) for key in ("field", "at", "key"))
                stored = old.columns[output] if is_in_place else None
            for change in (
                differences(definitions[stored], sought, f"outputs.{output}") if stored and name in self.was else ()
            ):
                self.changes.setdefault(name, []).append(f"model {name}: {change}")
            columns[output] = stored or _unused(output, definitions, "{}~{}")
            definitions[columns[output]] = defined
        return StoredModel(old.name, columns, definitions, self._orders(name, old, list(columns.values())))

    def _orders(self, name: str, old: StoredModel, now: list[str]) -> list[list[str]]:
        """Unchanged code returns what it did. Changed code may follow the new list, which only its length can show."""
        if self.was.get(name, name) not in self._with_runs:
            return [now]
        wanted = {*now}
        orders = [order for order in old.orders if wanted <= {*order}]
        is_in_order = bool(old.orders) and all(
            [n for n in order if n in wanted] == [n for n in now if n in known]
            for order in old.orders
            for known in [{*order}]
        )
        if not self._is_unchanged(name) or not orders:
            return [now, *(order for order in orders if len(order) != len(now))] if is_in_order else []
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
        stored = {}
        models = dict(self._new.models)
        essences = dict(self._new.essences)
        taken = {model.name for model in old.models.values()}
        for name, wanted in self._wanted.items():
            if name in self.was:
                stored[name] = self._stored_model(name)
                by_level = before.models[self.was[name]]["by_level"] | models[name]["by_level"]
                models[name] = models[name] | {"by_level": by_level}
            else:
                own = _unused(name, taken, "{}~{}")
                stored[name] = StoredModel(own, {output: output for output in wanted}, wanted, [list(wanted)])
                if name in old.models and name not in self.was.values():  # Its new code may return the same sequence.
                    stored[name] = replace(self._stored_model(name), name=own)
                taken.add(own)
        last_names = {output: output for output in self._campaign.returned_names}
        for name in [name for name in self.was if self.was[name] in self._in_use][:1]:
            by_column = {column: output for output, column in old.models[self.was[name]].columns.items()}
            last_names = {output: by_column.get(column, "") for output, column in stored[name].columns.items()}
        for was in [was for was in old.models if was not in self.was.values()]:
            name = (
                was
                if was not in stored
                else _unused(f"{was} (earlier)", {*stored, *old.models.keys() - self.was.values()}, "{} {}")
            )
            # An output that it lacks gets a name that no shard has.
            columns = {output: old.models[was].columns.get(last, "") for output, last in last_names.items()}
            stored[name] = replace(old.models[was], columns=columns)
            models[name] = before.models[was]
            essences[name] = before.essences.get(was, {})
        fingerprint = Fingerprint(samples=self._new.samples, models=models, essences=essences)
        return Names(stored, old.first_outputs), fingerprint

    def before(self) -> Names:
        """The new names of the models, with the outputs that each last had. A model that returns is read as it is."""
        columns = {n: self._old.names.models[was].columns if was in self._in_use else {} for n, was in self.was.items()}
        models = {n: replace(model, columns=columns.get(n, {})) for n, model in self.names.models.items()}
        return replace(self.names, models=models)

    def announced(self) -> Names:
        """The old names, with the definitions of the new outputs. Shards may hold those only once this is recorded."""
        models = dict(self._old.names.models)
        for name, was in self.was.items():
            models[was] = replace(
                models[was], definitions=self.names.models[name].definitions | models[was].definitions
            )
        return replace(self._old.names, models=models)
