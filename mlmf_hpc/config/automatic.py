"""The keys of `[method]` that follow the target, unless the user sets them."""

from typing import Any

from mlmf_hpc.config.campaign_keys import CampaignKeys, Method
from mlmf_hpc.estimators import AUTO

FOLLOWING_KEYS = ("estimator", "sampler", "emulator", "proposal")


def method_for(campaign: CampaignKeys) -> Method:
    """What it fills in stays unset, so that it follows a later target too."""
    chosen = {key: Method.model_fields[key].default for key in FOLLOWING_KEYS}
    if campaign.method.auto:
        chosen |= _automatic(campaign)
    if campaign.target.samples:
        chosen["estimator"] = "mc"
    method = campaign.method.model_copy()
    # Writing through `vars` gets past the freezing, and does not mark a key as set.
    vars(method).update({key: value for key, value in chosen.items() if key not in method.model_fields_set})
    return method


def _automatic(campaign: CampaignKeys) -> dict[str, Any]:
    """The sampler is the same for every target, since another would draw other samples.

    An emulator and a proposal are only allowed here. The planner uses them where the runs show that they pay.
    """
    target = campaign.target
    if target.samples or target.every_row or target.sensitivity:
        return {"sampler": "sobol"}
    is_uncertain = bool(campaign.random_inputs or campaign.catalogue or campaign.events)
    can_learn = is_uncertain and not campaign.method.adaptive_levels
    is_of_a_tail = target.exceed is not None or target.return_period is not None
    may_search = can_learn and is_of_a_tail and not has_own_proposals(campaign)
    return {"estimator": AUTO, "sampler": "sobol", "emulator": can_learn, "proposal": AUTO if may_search else None}


def has_own_proposals(campaign: CampaignKeys) -> bool:
    return any(tables.own_distribution(True).weighted for tables in campaign.tables() or [campaign])
