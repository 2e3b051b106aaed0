"""All that decides the numbers of a stored run, so that a later campaign can tell whether it may use that run."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import BaseModel, Field

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import ModelSpec, ProgramSpec, SolverSpec, spec_class
from mlmf_hpc.config.readers import OVER_THE_RUN
from mlmf_hpc.models.function_text import VALUES
from mlmf_hpc.models.protocol import CORRECTED, NAMED, STATE, SUSPECTED
from mlmf_hpc.models.sources import Source, Sources, is_untracked

# How much of a changed setting a message shows. A judgement: detail against length.
MAX_VALUE_CHARS = 200
# These say how outputs are read, which each output's `definition` covers. Format 1 has them among a model's settings.
_READING = "reader", "outputs"


class Fingerprint(BaseModel):
    """The settings and code that affect stored runs. Defaults are left out, so a release can add new keys."""

    samples: dict[str, Any]
    models: dict[str, dict[str, Any]]
    essences: dict[str, dict[str, str]] = Field(default_factory=dict)  # by model, then by source; see `Source`
    untracked: dict[str, tuple[str, ...]] = Field(default_factory=dict, exclude=True)  # by model

    @classmethod
    def of(cls, campaign: Campaign, sources: Sources) -> "Fingerprint":
        keys = campaign.model_dump(mode="json", exclude_defaults=True)
        samples = {
            "seed": campaign.seed,
            "inputs": keys.get("inputs", {}),
            "dependence": keys.get("dependence", []),
            "events": {str(position): event for position, event in enumerate(keys.get("events", []))},
            "method": {"sampler": "saltelli" if campaign.target.sensitivity else campaign.method.sampler},
        }
        if catalogue := campaign.catalogue:
            contents = f"{len(catalogue.table):,} events with the checksum {catalogue.table.digest[:32]}"
            samples["catalogue"] = {"contents": contents, "rate": catalogue.rate}
        models = {
            spec.name: {key: value for key, value in model.items() if key not in _left_out(spec)}
            | {"by_level": _by_level(campaign, spec)}
            | {"sources": {name: source.digest for name, source in sources[spec.name].items()}}
            for spec, model in zip(campaign.models, keys["models"], strict=True)
        }
        essences = {
            model: {name: source.normalised_digest for name, source in files.items() if source.normalised_digest}
            for model, files in sources.items()
        }
        untracked = {spec.name: spec.untracked for spec in campaign.models}
        return cls(samples=samples, models=models, essences=essences, untracked=untracked)

    def digest(self) -> str:
        """It stays the same through changes that cannot affect a model."""
        models = {}
        for name, model in self.models.items():
            sources = {source: digest for source, digest in model["sources"].items() if not source.endswith(STATE)}
            models[name] = model | {"sources": sources | self.essences.get(name, {})}
        return hashlib.sha256(json.dumps([self.samples, models], sort_keys=True).encode()).hexdigest()[:16]

    def sample_changes(self, new: "Fingerprint") -> list[str]:
        before = {key: value for key, value in self.samples.items() if key not in ("outputs", "fields")}
        return list(differences(before, new.samples, ""))

    def cannot_tell(self, was: str, new: "Fingerprint", model: str) -> bool:
        """Whether a function reads values, such as tables, that the release which began the campaign left out."""
        added = {n: d for n, d in new.models[model]["sources"].items() if n not in self.models[was]["sources"]}
        return any(name.endswith(VALUES) and digest != Source.of("").digest for name, digest in added.items())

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
        before, after = (
            {k: v for k, v in m.items() if k not in _READING} for m in (self.models[was], new.models[model])
        )
        old_files = before.pop("sources")
        new_files = after.pop("sources")
        old_essences = self.essences.get(was, {})
        new_essences = new.essences.get(model, {})
        # A level that only one of the two has is no change.
        shared = before["by_level"].keys() & after["by_level"].keys()
        for keys in (before, after):
            keys["by_level"] = {level: keys["by_level"][level] for level in sorted(shared)}
            if new_essences and old_essences == new_essences and "python" in keys:
                keys["python"] = keys["python"].rpartition(":")[0]  # The essences say which function it is.
        edited = [name for name in old_files | new_files if old_files.get(name) != new_files.get(name)]
        edited = [name for name in edited if old_essences.get(name, "") != new_essences.get(name)]
        edited = [name for name in edited if _is_a_change(name, old_files, new_files)]
        edited = [name for name in edited if not is_untracked(name, new.untracked.get(model, ()))]
        changes = list(differences(before, after, ""))
        changes += [name if name.startswith(CORRECTED) else f"{name} has changed" for name in edited]
        return [f"model {model}: {change}" for change in changes]


def _is_a_change(name: str, old_sources: Mapping[str, str], new_sources: Mapping[str, str]) -> bool:
    """Whether it outdates the stored runs that this source differs, or is in only one of the two."""
    if name.startswith(CORRECTED):
        return name != CORRECTED and CORRECTED not in old_sources
    if name.endswith(NAMED):
        return name in old_sources and name in new_sources
    if name.endswith(VALUES):
        return name in old_sources
    return not name.endswith(STATE) and not name.startswith(SUSPECTED)


def _left_out(spec: ModelSpec) -> set[str]:
    return {*spec.operational, *_READING, *(key.partition(".")[0] for key in spec.by_level())}


def _by_level(campaign: Campaign, spec: ModelSpec) -> dict[str, Any]:
    settings = {key: values for key, values in spec.by_level().items() if key not in spec.operational}
    return {
        str(level): {key: values[step] for key, values in settings.items()}
        for step, level in enumerate(campaign.levels_of(spec))
    }


def differences(before: Any, after: Any, place: str) -> Iterator[str]:
    if isinstance(before, dict) and isinstance(after, dict):
        for key in before | after:
            yield from differences(before.get(key), after.get(key), f"{place}.{key}".lstrip("."))
    elif before != after:
        was, now = ("not set" if value is None else json.dumps(value)[:MAX_VALUE_CHARS] for value in (before, after))
        yield f"{place} was {was} and is now {now}"


def definition(model: Mapping[str, Any], output: Mapping[str, Any]) -> dict[str, Any]:
    """How a model obtains an output, whatever that is called. Both are given by their keys, as JSON has them."""
    found: dict[str, Any] = {"field": True} if output.get("field") else {}
    key = {"key": output.get("key", output["name"])}
    is_solver = issubclass(spec_class(model), SolverSpec)
    if model.get("read") or not issubclass(spec_class(model), ProgramSpec):
        return found | key
    found |= model.get("reader", {}) | model.get("outputs", {}).get(output["name"], {})
    is_raster = found.get("format") == "geotiff" or found.get("file", "").lower().endswith((".tif", ".tiff"))
    if "x" in output and "at" not in found and (is_solver or is_raster or "coordinates" in found):
        found["at"] = [output[axis] for axis in "xy" if axis in output]
    if not is_solver:
        return found if "variable" in found or is_raster else found | key
    is_map = "field" in found and found.get("quantity") in OVER_THE_RUN
    return found if "at" in found or is_map else found | key  # The name may be that of one of the deck's gauges.
