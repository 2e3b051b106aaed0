"""Models behind an UM-Bridge server."""

import importlib.util
from collections.abc import Callable, Mapping
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, JsonValue

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import ModelSpec, Rendered
from mlmf_hpc.config.schema import Line, Name
from mlmf_hpc.errors import InputError, ModelError, suggest
from mlmf_hpc.models.protocol import Loaded, RunFailure
from mlmf_hpc.models.rendering import Names, Templates, is_template

_DEFAULT_CONFIG = {"level": "{{ level }}"}


class Spec(Rendered):
    kind = "umbridge"
    operational = ModelSpec.operational | {"umbridge"}

    umbridge: Annotated[str, Field(pattern=r"^https?://\S+$")]
    model: Line | None = None
    inputs: tuple[Name, ...] | None = None
    config: dict[str, JsonValue] | None = None


def sources(campaign: Campaign, spec: Spec) -> dict[str, Path | str]:
    """Check the model's table. The server's code is not visible from here, so it is not fingerprinted."""
    place = campaign.place(spec)
    if not importlib.util.find_spec("umbridge"):
        raise InputError(f"{place} needs the package umbridge; run `pip install umbridge`")
    if spec.restartable:
        raise InputError(f"{place}.restartable cannot be used with UM-Bridge, whose server holds the run's state")
    if campaign.fields:
        field = campaign.fields[0]
        raise InputError(f"{place}: UM-Bridge returns plain numbers, so it cannot give the field {field.name}")
    if spec.inputs is None and len(campaign.input_names) > 1:
        raise InputError(f"{place}.inputs is missing; list the inputs in the order that the server expects")
    order = spec.inputs or campaign.input_names
    for name in order:
        if name not in campaign.input_names:
            raise InputError(f"{place}.inputs: {name} is not an input; {suggest(name, campaign.input_names)}")
    for name in order:
        if name in campaign.text_inputs:
            raise InputError(f"{place}.inputs: {name} holds text, and UM-Bridge takes only numbers; pass it in config")
    templates = Templates(campaign, spec)
    _compiled(spec.config, templates)
    return {**templates.sources()}


def _compiled(value: Any, templates: Templates) -> Callable[[Names], Any]:
    """A function that fills in every template within a nested `config` value."""
    if isinstance(value, dict):
        parts = {key: _compiled(item, templates) for key, item in value.items()}
        return lambda names: {key: part(names) for key, part in parts.items()}
    if isinstance(value, list):
        items = [_compiled(item, templates) for item in value]
        return lambda names: [item(names) for item in items]
    if isinstance(value, str) and is_template(value):
        render = templates.compile(value, f"{templates.place}.config")
        return lambda names: _number_if_possible(render(names))
    return lambda names: value


def _number_if_possible(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def load(campaign: Campaign, spec: Spec) -> Loaded:
    import umbridge

    url = spec.umbridge.rstrip("/")
    templates = Templates(campaign, spec)
    try:
        offered = umbridge.supported_models(url)
    except Exception as error:
        raise ModelError(
            f"model {spec.name}: no UM-Bridge server answers at {url} ({type(error).__name__}); start it first"
        ) from None
    name = spec.model or ""
    if not name and len(offered) == 1:
        name = offered[0]
    if name not in offered:
        raise InputError(f"{templates.place}.model must name one of the server's models; {suggest(name, offered)}")
    model = umbridge.HTTPModel(url, name)
    order = spec.inputs or campaign.input_names
    configure = _compiled(_DEFAULT_CONFIG if spec.config is None else spec.config, templates)
    sizes: dict[int, list[int]] = {}  # of the server's input vectors, by level

    def evaluate(inputs: Mapping[str, float], level: int, seed: int) -> list[float]:
        config = configure(templates.names(inputs, level, seed))
        values = [inputs[key] for key in order]
        if level not in sizes:
            sizes[level] = model.get_input_sizes(config)
        if sum(sizes[level]) != len(values):
            raise RunFailure(f"the server takes {sum(sizes[level])} inputs, and the model's table lists {len(values)}")
        vectors = [values[start:stop] for start, stop in pairwise([0, *accumulate(sizes[level])])]
        return [value for vector in model(vectors, config) for value in vector]

    return Loaded(evaluate, frozenset({"seed"}), random=templates.use_seed)
