"""What is estimated of a campaign that has alternatives, as the outputs of a campaign that has none.

A *contrast* is a weighted sum of alternatives: one alone, a difference, or a benefit over several scenarios. A *view*
is a campaign whose every output is one contrast of one of the user's. Its sample is a run in each alternative.
"""

import operator
from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.alternatives import Alternative
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.distributions import Constant, Distribution, Normal
from mlmf_hpc.config.models import ModelSpec
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.config.target import Target
from mlmf_hpc.errors import InputError, suggest
from mlmf_hpc.messages import Message


class Contrast(NamedTuple):
    label: str
    terms: tuple[tuple[Alternative, float], ...]  # with weights: one alone, or pairs of opposite ones

    @classmethod
    def of(cls, alternative: Alternative) -> "Contrast":
        return cls(alternative.label, ((alternative, 1.0),))

    @classmethod
    def between(cls, alternative: Alternative, baseline: Alternative) -> "Contrast":
        """The first less the second."""
        label = f"{alternative.label} less {baseline.label}"
        if alternative.scenario == baseline.scenario:
            label = ", ".join(filter(None, [f"{alternative.option} less {baseline.option}", baseline.scenario]))
        return cls(label, ((alternative, 1.0), (baseline, -1.0)))

    @property
    def alternatives(self) -> list[Alternative]:
        return [alternative for alternative, _ in self.terms]

    @property
    def is_difference(self) -> bool:
        return len(self.terms) > 1

    def combined(self, parts: Sequence[Array]) -> Array:
        """From each alternative's values. Pairs are taken first, so that equal values cancel exactly."""
        if not self.is_difference:
            return parts[0]
        weights = [weight for _, weight in self.terms[::2]]
        pairs = zip(weights, parts[::2], parts[1::2], strict=True)
        return reduce(operator.add, (weight * (first - second) for weight, first, second in pairs))

    def is_zero(self, output: Output) -> bool:
        """Whether it must be, since it compares each alternative with one that has the same runs."""
        pairs = zip(self.alternatives[::2], self.alternatives[1::2], strict=False)
        return self.is_difference and all(first.is_same_as(second, output) for first, second in pairs)


class Compared(NamedTuple):
    """One output of a view."""

    output: Output  # the user's
    contrast: Contrast

    @property
    def name(self) -> str:
        return _name(self.output.name, self.contrast)


def _name(output: str, contrast: Contrast) -> str:
    return f"{output} ({contrast.label})"


class View(NamedTuple):
    campaign: Campaign
    outputs: tuple[Compared, ...]  # in the campaign's order


def _suggested(name: object, names: Collection[str]) -> str:
    return suggest(str(name), names) if names else "the campaign has none"


def chosen(campaign: Campaign, option: str | None, scenario: str | None) -> Alternative:
    """By default the first of each."""
    if option is not None and option not in campaign.options:
        advice = _suggested(option, campaign.options)
        raise InputError(Message("{--option} cannot be {name!r}; {advice}", name=option, advice=advice))
    if scenario is not None and scenario not in campaign.scenarios:
        advice = _suggested(scenario, campaign.scenarios)
        raise InputError(Message("{--scenario} cannot be {name!r}; {advice}", name=scenario, advice=advice))
    if not campaign.alternatives:
        raise InputError("the campaign has nothing to compare; give it [options] or [scenarios], and run it again")
    of_option = [each for each in campaign.alternatives if option in (None, each.option)]
    return next(each for each in of_option if scenario in (None, each.scenario))


def baseline_of(campaign: Campaign, alternative: Alternative, against: str | None = None) -> Alternative:
    """Another option in the same scenario, or another scenario with the same option. By default the first option.

    Scenarios are compared by default only if there are no two options.
    """
    if against is None:
        against = next(iter(campaign.options if len(campaign.options) > 1 else campaign.scenarios), None)
        if len(campaign.options) < 2:
            return chosen(campaign, alternative.option, against)
    if against in campaign.options:
        return chosen(campaign, against, alternative.scenario)
    if against in campaign.scenarios:
        return chosen(campaign, alternative.option, against)
    advice = _suggested(against, [*campaign.options, *campaign.scenarios])
    raise InputError(Message("{--against} cannot be {against!r}; {advice}", against=against, advice=advice))


def differences(campaign: Campaign, against: str | None = None) -> list[Contrast]:
    """Each alternative's from its baseline."""
    pairs = [(alternative, baseline_of(campaign, alternative, against)) for alternative in campaign.alternatives]
    return [Contrast.between(alternative, baseline) for alternative, baseline in pairs if alternative is not baseline]


def of_target(campaign: Campaign) -> View:
    """What the runs are planned for.

    A difference of means is the mean of a difference. That of chances or levels needs both alternatives' own values.
    """
    target = campaign.target
    outputs = [output for output, is_targeted in zip(campaign.outputs, campaign.targeted, strict=True) if is_targeted]
    if target.difference and target.exceed is None and not target.periods:
        every = [Compared(output, contrast) for contrast in differences(campaign) for output in outputs]
        return view(campaign, [each for each in every if not each.contrast.is_zero(each.output)] or every)
    ways = {name for output in outputs for name in output.limits}
    outputs += [output for output in campaign.outputs if output.name in ways and output not in outputs]
    return view(campaign, [Compared(output, Contrast.of(each)) for each in campaign.alternatives for output in outputs])


def of_one(campaign: Campaign, contrast: Contrast) -> View:
    """All outputs of one contrast, under the user's names. An epsilon that is on another kind is left out."""
    compared = tuple(Compared(output, contrast) for output in campaign.outputs)
    target = campaign.target
    if target.difference != contrast.is_difference:
        target = target.model_copy(update={"epsilon": None})
    outputs = contrast.alternatives[0].outputs
    if contrast.is_difference:
        outputs = tuple(_without_bounds(output) for output in outputs)
    return View(_with_common_samples(campaign, outputs=outputs, target=target), compared)


def view(campaign: Campaign, compared: Sequence[Compared]) -> View:
    by_name: dict[str, Any] = {}
    for key in "epsilon", "exceed":
        table = getattr(campaign.target, key)
        if isinstance(table, Mapping):
            by_name[key] = {each.name: table[each.output.name] for each in compared if each.output.name in table}
    target = campaign.target.model_copy(update=by_name)
    outputs = tuple(map(_renamed, compared))
    return View(_with_common_samples(campaign, outputs=outputs, target=target), tuple(compared))


def _without_bounds(output: Output) -> Output:
    """Those of a difference do not follow from the output's, nor does it follow from the differences of its ways."""
    return output.model_copy(update=dict.fromkeys(["lower", "upper", "any_above", "any_below"]))


def _renamed(compared: Compared) -> Output:
    output, contrast = compared
    if contrast.is_difference:
        output = _without_bounds(output)
    keys: dict[str, Any] = {"name": compared.name, "key": None, "of": output.of and _name(output.of, contrast)}
    for key in "any_above", "any_below":
        if getattr(output, key):
            keys[key] = {_name(way, contrast): limit for way, limit in getattr(output, key).items()}
    return output.model_copy(update=keys)


def _with_common_samples(campaign: Campaign, outputs: tuple[Output, ...], target: Target) -> Campaign:
    """Its costs and its limit on runs are for samples."""
    runs_in_a_sample = max(len(campaign.variants_of(model.name)) for model in campaign.models)
    target = target.model_copy(update={"max_runs": max(target.max_runs // runs_in_a_sample, 1)})
    models = tuple(_costing_all_variants(campaign, model) for model in campaign.models)
    return campaign.derived(_deciding_inputs(campaign), models=models, outputs=outputs, target=target)


def _deciding_inputs(campaign: Campaign) -> dict[str, Any]:
    """An emulator sees the campaign's own inputs. Where those would not tell an alternative's, it sees their score."""
    deciding = {}
    for alternative in campaign.alternatives:
        for name, spec in alternative.inputs.items():
            own = [tables.inputs[name] for tables in campaign.tables() or [campaign]]
            is_continuous = all(isinstance(each, Distribution) and not each.build().discrete for each in own)
            if not isinstance(spec, Constant) and not is_continuous:
                deciding[name] = Normal(distribution="normal", mean=0, std=1)
    return deciding


def _costing_all_variants(campaign: Campaign, model: ModelSpec) -> ModelSpec:
    costs = [campaign.flattened().model(name).cost for name in campaign.variants_of(model.name)]
    declared = [cost for cost in costs if cost]
    total = tuple(map(sum, zip(*declared, strict=True))) if declared == costs else None
    return model.model_copy(update={"cost": total})
