"""Checks that a campaign's keys, each valid alone, can go together."""

from mlmf_hpc.config.alternative_keys import paths_of
from mlmf_hpc.config.automatic import has_own_proposals
from mlmf_hpc.config.campaign_keys import CampaignKeys
from mlmf_hpc.config.distributions import Constant
from mlmf_hpc.config.models import ModelSpec
from mlmf_hpc.config.outputs import check_together
from mlmf_hpc.config.schema import KeyProblem, checked_as, no_repeats, one_of
from mlmf_hpc.config.target import SensitivityTarget
from mlmf_hpc.errors import some, suggest

# Independent groups of inputs, for Sobol indices. Each adds one run to every base sample.
MAX_GROUPS = 500
# Those groups times the outputs. It stops a generated file before its indices exhaust memory.
MAX_INDICES = 50_000


def check(campaign: CampaignKeys) -> None:
    """Raise KeyProblem for the first key that does not go with the others."""
    no_repeats("levels", campaign.levels)
    no_repeats("outputs", campaign.output_names)
    no_repeats("outputs", campaign.returned_keys)
    check_together(campaign.outputs)
    _check_models(campaign)
    if campaign.target.samples is not None and campaign.method.estimator != "mc":
        raise KeyProblem("target.samples", 'needs estimator = "mc"; other estimators take epsilon')
    _check_by_output(campaign, "target.epsilon", campaign.target.epsilon)
    _check_by_output(campaign, "target.exceed", campaign.target.exceed)
    _check_alternatives(campaign)
    if campaign.method.adaptive_levels:
        _check_adaptive_levels(campaign)
    if campaign.target.every_row:
        _check_every_row(campaign)
    if campaign.target.sensitivity:
        _check_sensitivity(campaign, campaign.target.sensitivity)
    if any(period * campaign.rate <= 1 for period in campaign.target.periods):
        raise KeyProblem(
            "target.return_period", f"must be longer than the {1 / campaign.rate:.3g} years between events"
        )
    if campaign.method.emulator:
        _check_learning(campaign, "method.emulator")
    if campaign.method.proposal:
        _check_learning(campaign, "method.proposal")
        _check_learnt_proposal(campaign)


def _check_models(campaign: CampaignKeys) -> None:
    no_repeats("models", (model.name for model in campaign.models))
    no_repeats("models[0].levels", campaign.levels_of(campaign.models[0]))
    for position, model in enumerate(campaign.models):
        with checked_as(f"models[{position}]"):
            check_model(campaign, model)


def check_model(campaign: CampaignKeys, model: ModelSpec) -> None:
    returned = set(campaign.returned_names)
    for name in model.by_output():
        if name not in returned:
            advice = suggest(name, campaign.returned_names)
            raise KeyProblem(f"outputs.{name}", f"is not an output of the models; {advice}")
    for key, values in model.by_level().items():
        if len(values) != len(campaign.levels):
            raise KeyProblem(key, f"needs one entry for each level: {len(campaign.levels)}, not {len(values)}")


def _check_alternatives(campaign: CampaignKeys) -> None:
    target = campaign.target
    if target.difference and len(campaign.options) < 2 and len(campaign.scenarios) < 2:
        raise KeyProblem(
            "target.difference", "needs two alternatives; add tables such as [options.today] and [options.levee]"
        )
    if not campaign.has_alternatives:
        return
    if target.sensitivity:
        raise KeyProblem("target.sensitivity", "is of one alternative; use a file without options and scenarios")
    paths_of(campaign.scenarios)
    if not any(campaign.targeted):
        raise KeyProblem("target.epsilon", "names no output; add one")
    random = [
        name
        for changes in (*campaign.options.values(), *campaign.scenarios.values())
        for name, spec in changes.inputs.items()
        if not isinstance(spec, Constant)
    ]
    if target.every_row and random:
        raise KeyProblem(
            "target.every_row",
            f"runs each event once, so it cannot sample an alternative's distribution of {some(random)}; use epsilon",
        )


def _check_by_output(campaign: CampaignKeys, key: str, table: object) -> None:
    """A total that the table of epsilon leaves out has no target, and so needs no threshold either."""
    if not isinstance(table, dict):
        return
    outputs = set(campaign.output_names)
    for name in table:
        if name not in outputs:
            raise KeyProblem(f"{key}.{name}", f"is not an output; {suggest(name, campaign.output_names)}")
    missing = [name for name in campaign.targeted_names if name not in table]
    if missing:
        raise KeyProblem(key, f"needs a value for every output; add {some(missing)}")


def _check_adaptive_levels(campaign: CampaignKeys) -> None:
    if campaign.target.epsilon is None or campaign.method.estimator in ("mc", "mfmc"):
        raise KeyProblem("method.adaptive_levels", "needs target.epsilon and an estimator with levels, such as mlmf")
    for output in campaign.fields:
        if not output.grid:
            raise KeyProblem(
                "method.adaptive_levels",
                f"may never run the finest level, whose grid the field {output.name} would have; give that output "
                'a grid of its own, as in grid = "terrain.tif"',
            )


def _check_every_row(campaign: CampaignKeys) -> None:
    if not campaign.catalogue:
        raise KeyProblem("target.every_row", 'needs a catalogue; add catalogue = { file = "events.csv" }')
    if campaign.random_inputs:
        raise KeyProblem(
            "target.every_row",
            f"runs each event once, so it cannot sample the distribution of {some(campaign.random_inputs)}; "
            "give a constant there, or use epsilon",
        )


def _check_sensitivity(campaign: CampaignKeys, asked: SensitivityTarget) -> None:
    groups = campaign.groups()
    models = {model.name: model for model in campaign.models}
    model = one_of(asked.model or campaign.models[0].name, "target.sensitivity.model", models)
    levels = campaign.levels_of(model)
    if asked.level is not None and asked.level not in levels:
        raise KeyProblem(
            "target.sensitivity.level", f"cannot be {asked.level}; choose from {some(map(str, levels), len(levels))}"
        )
    grouped_inputs = sum(len(members) for members in groups.values())
    if grouped_inputs != len(campaign.input_names) - len(campaign.constants):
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


def _check_learning(campaign: CampaignKeys, key: str) -> None:
    """What an emulator and a learnt proposal both need."""
    target = campaign.target
    if target.samples or target.every_row or target.sensitivity:
        raise KeyProblem(key, "needs a target of epsilon or max_core_hours; leave it out for this one")
    if campaign.method.adaptive_levels:
        raise KeyProblem(key, "learns of the finest level, so it cannot go with adaptive_levels")
    if not campaign.random_inputs and not campaign.catalogue and not campaign.events:
        raise KeyProblem(key, "learns from the inputs, and none of them is uncertain")


def _check_learnt_proposal(campaign: CampaignKeys) -> None:
    aims_at_differences = campaign.target.difference and campaign.may_aim_at_tails
    if campaign.target.exceed is None and not campaign.target.return_period and not aims_at_differences:
        raise KeyProblem("method.proposal", "needs a rare event to aim at; give target.exceed or target.return_period")
    if has_own_proposals(campaign) or (campaign.distribution().weighted and not campaign.method.auto):
        raise KeyProblem(
            "method.proposal", "replaces the inputs' own proposals and the events' shares; leave those out"
        )
