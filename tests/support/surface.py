"""Every name, option and key that a user's program can depend on, one to a line."""

import inspect

import typer

import mlmf_hpc
from mlmf_hpc.cli import app
from mlmf_hpc.config import (
    alternative_keys,
    catalogue,
    damage,
    distributions,
    input_keys,
    inputs,
    models,
    proposals,
    readers,
    site,
    target,
)
from mlmf_hpc.config.campaign_keys import Method
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.estimators.registry import ESTIMATORS
from mlmf_hpc.extremes.copulas import FAMILIES


def options(command=None, words="mlmf"):
    command = command or typer.main.get_command(app)
    own = {f"{words} {name}" for p in command.params for name in p.opts if name.startswith("-")}
    inner = getattr(command, "commands", {}).items()
    return own.union([words], *(options(sub, f"{words} {name}") for name, sub in inner))


def public_objects():
    """The exported functions and classes, and the classes' public methods."""
    found = {name: getattr(mlmf_hpc, name) for name in dir(mlmf_hpc) if name != "__version__"}
    for name, kind in [item for item in found.items() if inspect.isclass(item[1])]:
        # A campaign's other methods serve the package itself.
        own = ["load", "replace", "with_target"] if kind is mlmf_hpc.Campaign else vars(kind)
        found |= {f"{name}.{n}": getattr(kind, n) for n in own if n[0] != "_" and inspect.isroutine(getattr(kind, n))}
    return found


def tables():
    return {
        "campaign": mlmf_hpc.Campaign,
        "output": Output,
        "curve": damage.CurveKeys,
        "exposure": damage.ExposureKeys,
        "method": Method,
        "target": target.Target,
        "sensitivity": target.SensitivityTarget,
        "option": alternative_keys.Option,
        "scenario": alternative_keys.Scenario,
        "event": input_keys.EventType,
        "dependence": inputs.Dependence,
        "reader": readers.Reader,
        "site": site.Site,
        "pool": site.JobShape,
        "catalogue": catalogue.Catalogue,
        "driver": site.Site.model_fields["driver"].annotation,
        **{f"model.{kind}": models.module_of(kind).Spec for kind in models.KINDS},
        **{f"input.{name}": kind for name, kind in (distributions.DISTRIBUTIONS | proposals.PROPOSALS).items()},
    }


def surface():
    functions = [mlmf_hpc.Campaign.__init__, *filter(inspect.isroutine, public_objects().values())]
    return options().union(
        (f"key {name}.{key}" for name, table in tables().items() for key in table.model_fields),
        (f"choice {name}" for name in [*ESTIMATORS, *FAMILIES]),
        (f"name {name}" for name in ["__version__", *public_objects()]),
        (
            f"argument {function.__qualname__}.{name}"
            for function in functions
            for name in inspect.signature(function).parameters
            if name != "self"
        ),
    )
