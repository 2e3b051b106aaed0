"""All that decides the numbers of a stored run, so that a later campaign can tell whether it may use that run."""

import hashlib
import json
from collections.abc import Container, Iterator, Mapping
from typing import Any

from pydantic import BaseModel, Field

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import ModelSpec, ProgramSpec, SolverSpec, spec_class
from mlmf_hpc.config.readers import OVER_THE_RUN, Reader
from mlmf_hpc.models.function_text import VALUES
from mlmf_hpc.models.protocol import CORRECTED, NAMED, STATE, SUSPECTED
from mlmf_hpc.models.sources import Source, Sources, is_untracked

# How much of a changed setting a message shows, which trades detail against length.
MAX_VALUE_CHARS = 200
# These say how outputs are read, which each output's `definition` covers. Format 1 has them among a model's settings.
_READING = "reader", "outputs"
# Among the settings of a variant whose alternative changes inputs.
_CHANGED_INPUTS = "changed_inputs"


class Fingerprint(BaseModel):
    """The settings and code that affect stored runs. Defaults are left out, so a release can add new keys."""

    samples: dict[str, Any]
    models: dict[str, dict[str, Any]]
    # The digests of the normalised sources, by model and then by source. The field's name is a key of campaign.json.
    essences: dict[str, dict[str, str]] = Field(default_factory=dict)
    untracked: dict[str, tuple[str, ...]] = Field(default_factory=dict, exclude=True)  # by model

    @classmethod
    def of(cls, campaign: Campaign, sources: Sources) -> "Fingerprint":
        campaign = campaign.flattened()
        keys = campaign.model_dump(mode="json", exclude_defaults=True)
        models = {}
        for spec, model_keys in zip(campaign.models, keys["models"], strict=True):
            models[spec.name] = _model_settings(campaign, spec, model_keys, sources[spec.name])
        normalised_sources = {model: _normalised_digests(by_name) for model, by_name in sources.items()}
        untracked = {spec.name: spec.untracked for spec in campaign.models}
        return cls(
            samples=_sample_settings(campaign, keys), models=models, essences=normalised_sources, untracked=untracked
        )

    def normalised_sources(self, model: str) -> dict[str, str]:
        """For each source that is Python code, the digest of the part that can affect the model."""
        return self.essences.get(model, {})

    def digest(self) -> str:
        """It stays the same through changes that cannot affect a model."""
        models = {}
        for name, model in self.models.items():
            sources = {source: digest for source, digest in model["sources"].items() if not source.endswith(STATE)}
            models[name] = model | {"sources": sources | self.normalised_sources(name)}
        return hashlib.sha256(json.dumps([self.samples, models], sort_keys=True).encode()).hexdigest()[:16]

    def sample_changes(self, new: "Fingerprint") -> list[str]:
        before = _without(self.samples, ("outputs", "fields"))
        return list(differences(before, new.samples, ""))

    def has_other_inputs(self, was: str, new: "Fingerprint", model: str) -> bool:
        return self.models[was].get(_CHANGED_INPUTS) != new.models[model].get(_CHANGED_INPUTS)

    def cannot_tell(self, was: str, new: "Fingerprint", model: str) -> bool:
        """Whether a function reads values, such as tables, that the release which began the campaign left out."""
        before = self.models[was]["sources"]
        after = new.models[model]["sources"]
        added = [name for name in after if name.endswith(VALUES) and name not in before]
        no_values = Source.of("").digest
        return any(after[name] != no_values for name in added)

    def state_changes(self, was: str, new: "Fingerprint", model: str) -> list[str]:
        """The names of the values that differ, among those that a function both reads and writes."""
        before = self.models[was]["sources"]
        after = new.models[model]["sources"]
        shared = [name for name in after if name.endswith(STATE) and name in before]
        return [name.removesuffix(STATE) for name in shared if before[name] != after[name]]

    def suspicions(self, was: str, new: "Fingerprint", model: str) -> list[str]:
        """What the release that made this fingerprint may have been wrong about."""
        if CORRECTED in self.models[was]["sources"]:
            return []
        return [name for name in new.models[model]["sources"] if name.startswith(SUSPECTED)]

    def code_changes(self, was: str, new: "Fingerprint", model: str) -> list[str]:
        """From this fingerprint's model `was`, to the new one's `model`."""
        changes = self._setting_changes(was, new, model)
        for name in self.edited_sources(was, new, model):
            if name.startswith(CORRECTED):
                changes.append(name)
            else:
                changes.append(f"{name} has changed")
        return [f"model {model}: {change}" for change in changes]

    def _setting_changes(self, was: str, new: "Fingerprint", model: str) -> list[str]:
        before = _without(self.models[was], ("sources", *_READING))
        after = _without(new.models[model], ("sources", *_READING))
        # A level that only one of the two has is no change.
        shared_levels = sorted(before["by_level"].keys() & after["by_level"].keys())
        normalised = new.normalised_sources(model)
        is_same_code = bool(normalised) and normalised == self.normalised_sources(was)
        for keys in (before, after):
            keys["by_level"] = {level: keys["by_level"][level] for level in shared_levels}
            if is_same_code and "python" in keys:
                # The normalised sources say which function it is, so its name does not count.
                keys["python"] = keys["python"].rpartition(":")[0]
        return list(differences(before, after, ""))

    def edited_sources(self, was: str, new: "Fingerprint", model: str) -> Iterator[str]:
        old_digests = self.models[was]["sources"]
        new_digests = new.models[model]["sources"]
        old_normalised = self.normalised_sources(was)
        new_normalised = new.normalised_sources(model)
        untracked = new.untracked.get(model, ())
        for name in old_digests | new_digests:
            if old_digests.get(name) == new_digests.get(name):
                continue
            if name in new_normalised and old_normalised.get(name) == new_normalised[name]:
                continue
            if _is_a_change(name, old_digests, new_digests) and not is_untracked(name, untracked):
                yield name


def _without(keys: Mapping[str, Any], left_out: Container[str]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if key not in left_out}


def _sample_settings(campaign: Campaign, keys: Mapping[str, Any]) -> dict[str, Any]:
    """All that decides the inputs of each sample. `keys` are the campaign's, as JSON has them."""
    sampler = "saltelli" if campaign.target.sensitivity else campaign.method.sampler
    settings = {
        "seed": campaign.seed,
        "inputs": keys.get("inputs", {}),
        "dependence": keys.get("dependence", []),
        "events": {str(position): event for position, event in enumerate(keys.get("events", []))},
        "method": {"sampler": sampler},
    }
    if campaign.catalogue:
        table = campaign.catalogue.table
        contents = f"{len(table):,} events with the checksum {table.digest[:32]}"
        settings["catalogue"] = {"contents": contents, "rate": campaign.catalogue.rate}
    return settings


def _model_settings(
    campaign: Campaign, spec: ModelSpec, keys: Mapping[str, Any], sources: Mapping[str, Source]
) -> dict[str, Any]:
    """All that decides what a model returns for given inputs. `keys` are the model's, as JSON has them."""
    keys_by_level = [key.partition(".")[0] for key in spec.by_level()]
    settings = _without(keys, {*spec.operational, *_READING, *keys_by_level})
    changed_inputs = campaign.running(spec.name).changed_inputs
    if changed_inputs:
        settings[_CHANGED_INPUTS] = {
            name: own.model_dump(mode="json", exclude_defaults=True) for name, own in changed_inputs.items()
        }
    settings["by_level"] = _by_level(campaign, spec)
    settings["sources"] = {name: source.digest for name, source in sources.items()}
    return settings


def _normalised_digests(sources: Mapping[str, Source]) -> dict[str, str]:
    return {name: source.normalised_digest for name, source in sources.items() if source.normalised_digest}


def _is_a_change(name: str, old_sources: Mapping[str, str], new_sources: Mapping[str, str]) -> bool:
    """Whether it outdates the stored runs that this source differs, or is in only one of the two."""
    if name.startswith(CORRECTED):
        return name != CORRECTED and CORRECTED not in old_sources
    if name.endswith(NAMED):
        return name in old_sources and name in new_sources
    if name.endswith(VALUES):
        return name in old_sources
    return not name.endswith(STATE) and not name.startswith(SUSPECTED)


def _by_level(campaign: Campaign, spec: ModelSpec) -> dict[str, Any]:
    settings = _without(spec.by_level(), spec.operational)
    by_level = {}
    for step, level in enumerate(campaign.levels_of(spec)):
        by_level[str(level)] = {key: values[step] for key, values in settings.items()}
    return by_level


def differences(before: Any, after: Any, place: str) -> Iterator[str]:
    if isinstance(before, dict) and isinstance(after, dict):
        for key in before | after:
            yield from differences(before.get(key), after.get(key), f"{place}.{key}".lstrip("."))
    elif before != after:
        yield f"{place} was {_shown(before)} and is now {_shown(after)}"


def _shown(value: Any) -> str:
    if value is None:
        return "not set"
    return json.dumps(value)[:MAX_VALUE_CHARS]


def definition(model: Mapping[str, Any], output: Mapping[str, Any]) -> dict[str, Any]:
    """How a model obtains an output, whatever that is called. Both are given by their keys, as JSON has them."""
    reading: dict[str, Any] = {}
    if output.get("field"):
        reading["field"] = True
    model_key = output.get("key", output["name"])
    spec = spec_class(model)
    if model.get("read") or not issubclass(spec, ProgramSpec):
        return reading | {"key": model_key}

    reading |= model.get("reader", {})
    reading |= model.get("outputs", {}).get(output["name"], {})
    is_solver = issubclass(spec, SolverSpec)
    is_raster = reading.get("format") == "geotiff" or reading.get("file", "").lower().endswith((".tif", ".tiff"))
    is_of_a_map = Reader(format=reading.get("format"), quantity=reading.get("quantity")).is_of_a_map
    has_coordinates = is_solver or is_raster or is_of_a_map or "coordinates" in reading
    if has_coordinates and "x" in output and "at" not in reading:
        reading["at"] = [output[axis] for axis in ("x", "y") if axis in output]

    if is_solver:
        is_map = "field" in reading and reading.get("quantity") in OVER_THE_RUN
        is_read_by_name = "at" not in reading and not is_map  # The name may be that of one of the deck's gauges.
    else:
        is_read_by_name = not ({"variable", "quantity"} & reading.keys() or is_raster)
    if is_read_by_name:
        reading["key"] = model_key
    return reading
