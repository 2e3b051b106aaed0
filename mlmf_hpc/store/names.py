"""The names under which runs are stored. They never change, so renaming a model or an output rewrites no run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class StoredModel:
    """How one model's runs are stored. Its outputs go by their stored names."""

    name: str
    columns: dict[str, str]  # for each output that the campaign has now, in its order
    definitions: dict[str, dict[str, Any]]  # how each was obtained, also those that have been dropped since
    orders: list[list[str]]  # what a sequence that the model returns may hold. No two have the same length


@dataclass(frozen=True)
class Names:
    """A model that is not listed is stored under its own name, and its shards are read as they are."""

    models: dict[str, StoredModel] = field(default_factory=dict)  # by present name, also those no longer in use
    first_outputs: list[str] = field(default_factory=list)  # of shards from format 1, which do not name their own

    def model(self, name: str) -> str:
        if name not in self.models:
            return name
        return self.models[name].name

    def output(self, model: str, name: str) -> str:
        if model not in self.models:
            return name
        return self.models[model].columns.get(name, name)

    @property
    def to_stored(self) -> dict[str, str]:
        """For the models that have been renamed."""
        return {name: model.name for name, model in self.models.items() if name != model.name}

    @property
    def to_present(self) -> dict[str, str]:
        return {stored: name for name, stored in self.to_stored.items()}


def renamed(value: Any, models: Mapping[str, str]) -> Any:
    """A plan, a stage or a failure as JSON, with other names for these models.

    They name a model under "model" or "models", or in the rows [stream, model, level, length] and [model, level].
    """
    if not models:
        return value
    if isinstance(value, dict):
        table = {key: renamed(item, models) for key, item in value.items()}
        if isinstance(value.get("model"), str):
            table["model"] = models.get(value["model"], value["model"])
        if isinstance(value.get("models"), list):
            table["models"] = [models.get(name, name) for name in value["models"]]
        return table
    if not isinstance(value, list | tuple):
        return value
    match value:
        case [str(stream), str(model), int(level), int(length)]:
            return [stream, models.get(model, model), level, length]
        case [str(model), int(level)]:
            return [models.get(model, model), level]
    return [renamed(item, models) for item in value]
