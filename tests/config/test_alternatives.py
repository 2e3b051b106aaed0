"""Options and scenarios: what they change, what they share, and what is refused."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mlmf_hpc import Campaign, InputError
from mlmf_hpc.config.alternative_keys import Scenario, paths_of
from tests.known.options import RISING, dyke

WIDER = {"distribution": "gumbel", "location": 2, "scale": 3}
DAMAGE = [
    {"name": "depth", "field": True, "units": "m"},
    {"name": "loss", "of": "depth", "total": "damage", "curve": "c.csv", "exposure": {"file": "e.csv", "value": "v"}},
]


def variants(campaign):
    return [model.name for model in campaign.flattened().models]


def test_alternatives_that_leave_a_model_alone_share_its_runs():
    options = {
        "today": {"inputs": {"crest": 0.5}},
        "floors": {"outputs": {"loss": {"exposure": {"floor_rise": "1 ft"}}}},
        "levee": {"inputs": {"crest": 1}},
        "both": {"inputs": {"crest": 1}, "outputs": {"loss": {"exposure": "moved.csv"}}},
    }
    campaign = dyke(options=options, scenarios=RISING, outputs=DAMAGE)
    assert len(campaign.alternatives) == 8
    assert variants(campaign) == ["flood", "flood (levee)", "flood (later)", "flood (levee, later)"]
    today, floors, _, both = (alternative.output("loss") for alternative in campaign.alternatives[:4])
    assert floors.exposure_keys.floor_rise_metres == pytest.approx(0.3048)
    assert (both.exposure_keys.file, both.exposure_keys.value) == ("moved.csv", "v")
    assert today.inventory_name == floors.inventory_name != both.inventory_name


def test_a_change_to_one_model_leaves_the_other_shared_and_keeps_the_rest_of_a_table():
    models = [{"name": name, "command": ["run"], "environment": {"A": 1, "B": 2}} for name in ("fine", "rough")]
    campaign = dyke(models=models, options={"a": {}, "b": {"models": {"fine": {"environment": {"B": 3}}}}})
    assert variants(campaign) == ["fine", "rough", "fine (b)"]
    assert campaign.flattened().model("fine (b)").environment == {"A": 1, "B": 3}


def test_an_option_and_a_scenario_of_one_name_get_variants_of_their_own():
    campaign = dyke(
        options={"a": {}, "high": {"inputs": {"crest": 2}}}, scenarios={"b": {}, "high": {"inputs": {"rise": 1}}}
    )
    assert len(set(variants(campaign))) == 4


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"sampler": "sobol"},
        {"dependence": [{"inputs": ["exposed", "surge"], "family": "gumbel", "theta": 2}]},
        {"inputs": {"surge": {**WIDER, "scale": 1, "proposal": {"distribution": "uniform", "lower": 0, "upper": 9}}}},
        {"events": [{"name": "a", "inputs": {"surge": stats.norm()}}], "events_per_year": 1},
    ],
    ids=["random", "sobol", "dependent", "proposed", "events"],
)
def test_a_changed_distribution_keeps_each_samples_rank_and_weight(keys):
    inputs = dyke().inputs | keys.get("inputs", {})
    campaign = dyke(**keys | {"inputs": inputs, "options": {"a": {}, "b": {"inputs": {"surge": WIDER}}}}, samples=9)
    samplers = [campaign.in_alternative(alternative).sampler() for alternative in campaign.alternatives]
    (own, own_weights), (changed, weights) = (sampler.weighted("level0", 0, 200) for sampler in samplers)
    position = samplers[0].names.index("surge")
    usual = (campaign.tables() or [campaign])[0].inputs["surge"].untruncated()
    np.testing.assert_allclose(stats.gumbel_r(2, 3).cdf(changed[:, position]), usual.cdf(own[:, position]), atol=1e-9)
    np.testing.assert_array_equal(np.delete(own, position, axis=1), np.delete(changed, position, axis=1))
    np.testing.assert_array_equal(own_weights, weights)


MANY = {str(number): {} for number in range(11)}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"options": {"a": {"inputs": {"crst": 1}}}},
            "a.inputs.crst is not an input, and a new one needs its usual value under [inputs]; did you mean crest",
        ),
        ({"options": {"a": {"crest": 1}}}, "options.a.crest is not a known"),
        ({"options": {"a": {"inputs": {"crest": "high"}}}}, "must be a number or a distribution"),
        ({"options": {"a": {"inputs": {"crest": "1,6"}}}}, "options.a.inputs.crest must be"),
        ({"options": {"a": {"models": {"flod": {}}}}}, "options.a.models.flod is not a model; did you mean flood"),
        ({"options": {"a": {"models": {"flood": {"retrys": 1}}}}}, "options.a.models.flood.retrys is not a known"),
        ({"options": {"a": {"models": {"flood": {"cost": [1, 2]}}}}}, "options.a.models.flood.cost needs one entry"),
        ({"options": {"a": {"models": {"flood": {"levels": [1]}}}}}, "must be the same in all alternatives"),
        ({"options": {"a": {"outputs": {"loss": {"above": 1}}}}}, "is neither a total nor a field with a grid"),
        ({"options": {"a": {"outputs": {"loss": {"units": "$"}}}}, "outputs": DAMAGE}, "cannot differ"),
        (
            {"options": {"a": {"outputs": {"loss": {"exposure": {"floor_rise": 1}}}}}, "outputs": DAMAGE},
            "options.a.outputs.loss.exposure.floor_rise must be a height with its unit",
        ),
        ({"options": {"a": {"cost": -1}}}, "options.a.cost must be at least 0"),
        ({"options": {"a": {"year": 2050}}}, "options.a.year is not a known"),
        ({"scenarios": {"b": {"inputs": {"crest": 2}}}}, "scenarios.b.inputs.crest is also changed by options.low"),
        ({"options": MANY, "scenarios": MANY}, "121 alternatives, and the limit is 100"),
        ({"options": {str(number): {} for number in range(31)}}, "options has 31 entries; the limit is 30"),
        ({"options": {"a": {}}, "difference": True}, "target.difference needs two alternatives"),
        ({"epsilon": {}}, "target"),
        (
            {"options": {"a": {"inputs": {"surge": WIDER | {"proposal": WIDER}}}}},
            "would give this alternative other samples",
        ),
        (
            {"scenarios": {name: {"year": year} for name, year in zip("abcde", [1, 1, 2, 2, 2], strict=True)}},
            "scenarios.b.year gives 1 2 scenarios",
        ),
    ],
)
def test_a_bad_alternative_is_refused_with_its_place(keys, message):
    with pytest.raises(InputError) as refusal:
        dyke(**{"epsilon": 1} | keys)
    assert message in str(refusal.value)


def test_a_catalogues_column_cannot_be_changed(tmp_path):
    (tmp_path / "events.csv").write_text("surge\n1\n2\n")
    with pytest.raises(InputError, match=r"options\.a\.inputs\.surge is a column of the catalogue"):
        Campaign(
            catalogue=str(tmp_path / "events.csv"),
            models=lambda surge: surge,
            outputs="y",
            samples=2,
            options={"a": {"inputs": {"surge": 1}}},
        )


def test_scenarios_that_share_a_year_make_paths_of_their_own():
    years = {"low": 2075, "now": 2025, "high": 2075, "stress": None}
    paths = paths_of({name: Scenario(year=year) for name, year in years.items()})
    assert paths == [["now", "low"], ["now", "high"], ["stress"]]


@given(st.lists(st.sampled_from([0.5, 1, 2]), min_size=1, max_size=4), st.lists(st.sampled_from([0, 1]), max_size=3))
def test_there_is_one_variant_for_each_distinct_set_of_inputs(crests, rises):
    campaign = dyke(
        options={f"o{i}": {"inputs": {"crest": crest}} for i, crest in enumerate(crests)},
        scenarios={f"s{i}": {"inputs": {"rise": rise}} for i, rise in enumerate(rises)},
        samples=2,
    )
    constants = [campaign.flattened().running(name).constants for name in variants(campaign)]
    wanted = {(crest, rise) for crest in crests for rise in rises or [0]}
    assert sorted((own["crest"], own["rise"]) for own in constants) == sorted(wanted)
