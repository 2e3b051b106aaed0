"""Every name, option and key that a user's program can depend on, one to a line."""

import inspect

import typer

import mlmf_hpc
from mlmf_hpc.cli import app
from mlmf_hpc.config import distributions, events, inputs, models, proposals, readers, site, target
from mlmf_hpc.config.campaign import Method, Output
from mlmf_hpc.estimators import ESTIMATORS
from mlmf_hpc.extremes.copulas import FAMILIES


def options(command=None, words="mlmf"):
    command = command or typer.main.get_command(app)
    own = {f"{words} {name}" for p in command.params for name in p.opts if name.startswith("-")}
    inner = getattr(command, "commands", {}).items()
    return own.union([words], *(options(sub, f"{words} {name}") for name, sub in inner))


def surface():
    tables = {
        "campaign": mlmf_hpc.Campaign,
        "output": Output,
        "method": Method,
        "target": target.Target,
        "sensitivity": target.SensitivityTarget,
        "event": events.Event,
        "dependence": inputs.Dependence,
        "reader": readers.Reader,
        "site": site.Site,
        "driver": site.Site.model_fields["driver"].annotation,
        **{f"model.{kind}": models.module_of(kind).Spec for kind in models.KINDS},
        **{f"input.{name}": kind for name, kind in (distributions.DISTRIBUTIONS | proposals.PROPOSALS).items()},
    }
    methods = inspect.getmembers(mlmf_hpc.JointModel, inspect.isroutine)
    functions = [mlmf_hpc.run, mlmf_hpc.load_result, *(method for name, method in methods if name[0] != "_")]
    return options().union(
        (f"key {name}.{key}" for name, table in tables.items() for key in table.model_fields),
        (f"choice {name}" for name in [*ESTIMATORS, *FAMILIES]),
        (f"name {name}" for name in mlmf_hpc.__all__),
        (
            f"argument {function.__qualname__}.{name}"
            for function in functions
            for name in inspect.signature(function).parameters
            if name not in ("self", "progress")
        ),
    )
