"""Checks that a campaign's keys, each valid alone, can go together."""

from typing import TYPE_CHECKING

from mlmf_hpc.config.outputs import check_together
from mlmf_hpc.config.schema import KeyProblem, no_repeats, one_of
from mlmf_hpc.config.target import SensitivityTarget
from mlmf_hpc.errors import some, suggest

if TYPE_CHECKING:
    from mlmf_hpc.config.campaign import Campaign

# Judgements: they admit any real study, yet stop a generated file before it exhausts memory.
MAX_GROUPS = 500  # independent groups of inputs, for Sobol indices
MAX_INDICES = 50_000  # those groups times outputs


def check(campaign: "Campaign") -> None:
    no_repeats("levels", campaign.levels)
    no_repeats("outputs", campaign.output_names)
    no_repeats("outputs", campaign.returned_keys)
    check_together(campaign.outputs)
    no_repeats("models", (model.name for model in campaign.models))
    no_repeats("models[0].levels", campaign.levels_of(campaign.models[0]))
    for position, model in enumerate(campaign.models):
        for name in model.by_output().keys() - campaign.returned_names:
            key = f"models[{position}].outputs.{name}"
            raise KeyProblem(key, f"is not an output of the models; {suggest(name, campaign.returned_names)}")
        for key, values in model.by_level().items():
            if len(values) != len(campaign.levels):
                raise KeyProblem(
                    f"models[{position}].{key}",
                    f"needs one entry for each level: {len(campaign.levels)}, not {len(values)}",
                )
    if campaign.target.samples is not None and campaign.method.estimator != "mc":
        raise KeyProblem("target.samples", 'needs estimator = "mc"; other estimators take epsilon')
    _check_by_output(campaign, "target.epsilon", campaign.target.epsilon)
    _check_by_output(campaign, "target.exceed", campaign.target.exceed)
    if campaign.method.adaptive_levels and (
        campaign.target.epsilon is None or campaign.method.estimator in ("mc", "mfmc")
    ):
        raise KeyProblem("method.adaptive_levels", "needs target.epsilon and an estimator with levels, such as mlmf")
    for output in campaign.fields if campaign.method.adaptive_levels else ():
        if not output.grid:
            raise KeyProblem(
                "method.adaptive_levels",
                f"may never run the finest level, whose grid the field {output.name} would have; give that output "
                'a grid of its own, as in grid = "terrain.tif"',
            )
    if campaign.target.every_row and not campaign.catalogue:
        raise KeyProblem("target.every_row", 'needs a catalogue; add catalogue = { file = "events.csv" }')
    if campaign.target.every_row and campaign.random_inputs:
        raise KeyProblem(
            "target.every_row",
            f"runs each event once, so it cannot sample the distribution of {some(campaign.random_inputs)}; "
            "give a constant there, or use epsilon",
        )
    if campaign.target.sensitivity:
        _check_sensitivity(campaign, campaign.target.sensitivity)
    _check_learning(campaign)


def _check_learning(campaign: "Campaign") -> None:
    method = campaign.method
    target = campaign.target
    if target.return_period and target.return_period * campaign.rate <= 1:
        raise KeyProblem(
            "target.return_period", f"must be longer than the {1 / campaign.rate:.3g} years between events"
        )
    for key in [key for key in ("emulator", "proposal") if getattr(method, key)]:
        if target.samples or target.every_row or target.sensitivity:
            raise KeyProblem(f"method.{key}", "needs a target of epsilon or max_core_hours; leave it out for this one")
        if method.adaptive_levels:
            raise KeyProblem(f"method.{key}", "learns of the finest level, so it cannot go with adaptive_levels")
        if not campaign.random_inputs and not campaign.catalogue and not campaign.events:
            raise KeyProblem(f"method.{key}", "learns from the inputs, and none of them is uncertain")
    if method.proposal and target.exceed is None and not target.return_period:
        raise KeyProblem("method.proposal", "needs a rare event to aim at; give target.exceed or target.return_period")
    if method.proposal and campaign.distribution().weighted:
        raise KeyProblem(
            "method.proposal", "replaces the inputs' own proposals and the events' shares; leave those out"
        )


def _check_sensitivity(campaign: "Campaign", asked: SensitivityTarget) -> None:
    models = {model.name: model for model in campaign.models}
    groups = campaign.groups()
    levels = campaign.levels_of(one_of(asked.model or campaign.models[0].name, "target.sensitivity.model", models))
    if asked.level is not None and asked.level not in levels:
        raise KeyProblem(
            "target.sensitivity.level", f"cannot be {asked.level}; choose from {some(map(str, levels), len(levels))}"
        )
    if sum(map(len, groups.values())) != len(campaign.input_names) - len(campaign.constants):
        raise KeyProblem("inputs", "has a name with + that clashes with the name of a dependent group; rename it")
    if not 1 <= len(groups) <= min(MAX_GROUPS, MAX_INDICES / len(campaign.outputs)):
        raise KeyProblem(
            "target.sensitivity",
            f"takes 1 to {MAX_GROUPS} independent inputs, and up to {MAX_INDICES:,} inputs times outputs; "
            f"there are {len(groups)} inputs and {len(campaign.outputs)} outputs",
        )
    if campaign.method.on_failure == "skip":
        raise KeyProblem(
            "method.on_failure",
            'cannot be "skip" for Sobol indices, since inputs are not independent given success; '
            "fix the failures, or narrow the inputs",
        )


def _check_by_output(campaign: "Campaign", key: str, table: object) -> None:
    """A total that the table of epsilon leaves out has no target, and so needs no threshold either."""
    if isinstance(table, dict):
        for name in table.keys() - campaign.output_names:
            raise KeyProblem(f"{key}.{name}", f"is not an output; {suggest(name, campaign.output_names)}")
        needed = [o.name for o, has_target in zip(campaign.outputs, campaign.targeted, strict=True) if has_target]
        if missing := [name for name in needed if name not in table]:
            raise KeyProblem(key, f"needs a value for every output; add {some(missing)}")
