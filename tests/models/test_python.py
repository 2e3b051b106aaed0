import functools
import threading
import types
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, stats

import mlmf_hpc
from mlmf_hpc import Campaign, InputError, ModelError
from mlmf_hpc.models.function_text import describe
from mlmf_hpc.models.protocol import STATE
from tests.known.problems import UNIFORM


def run(tmp_path, function, outputs=("a", "b"), levels=(0,), target=None, method=None, **keys):
    model = {"name": "m", "python": function, **keys}
    campaign = Campaign(
        outputs=outputs,
        levels=levels,
        target=target or {"samples": 200},
        method=method or {},
        inputs={"x": UNIFORM},
        models=[model],
    )
    return mlmf_hpc.run(campaign, tmp_path / "d", site="serial")


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    "pack",
    [
        lambda a, b: {"b": b, "a": a, "more": 0},
        lambda a, b: (a, b),
        lambda a, b: np.array([a, b]),
        lambda a, b: namedtuple("Named", "b a")(b, a),
    ],
)
def test_outputs_come_as_a_mapping_or_a_sequence(tmp_path, pack, vectorized):
    outputs = run(tmp_path, lambda inputs, level: pack(inputs["x"], 2 * inputs["x"]), vectorized=vectorized).outputs
    assert outputs["a"].mean == pytest.approx(0.5, abs=0.1)
    assert outputs["b"].mean == pytest.approx(2 * outputs["a"].mean)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("pack", [lambda a: a, lambda a: [a], lambda a: {"a": a}, lambda a: a > 0.5])
def test_one_output_may_be_a_bare_number(tmp_path, pack, vectorized):
    result = run(tmp_path, lambda inputs, level: pack(inputs["x"]), outputs=["a"], vectorized=vectorized)
    assert result.outputs["a"].mean == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ((1.0, float("nan")), "returned nan for b"),
        ({"a": float("inf"), "b": 1}, "returned inf for a"),
        ({"a": 1, "B": 1}, "no output b; did you mean B?"),
        ((1, 2, 3), "3 values for 2 outputs"),
        (1.0, "1.0 where 2 outputs were expected"),
        (None, "None where 2 outputs"),
        ({1.0, 2.0}, "where 2 outputs"),
        (("1", "2"), "'1' for a, which must be one real number"),
        ((1j, 1), "1j for a"),
        ((np.complex128(1j), 1), "for a"),
        ((np.ones(3), 1), "shape (3,) and type float64 for a"),
        ((np.ma.masked, 1), "returned nan for a"),
    ],
)
def test_a_wrong_result_is_a_failure_that_says_what_was_wrong(tmp_path, value, message):
    with pytest.raises(ModelError, match="m failed 3 times at level 0 on sample 0") as error:
        run(tmp_path, lambda inputs, level: value)
    assert message in str(error.value)


def test_a_vectorised_model_that_ignores_its_length_is_a_failure(tmp_path):
    with pytest.raises(ModelError, match="must be an array of 1 real numbers"):
        run(tmp_path, lambda inputs, level: inputs["x"].mean(), outputs=["a"], vectorized=True)


@pytest.mark.parametrize("how", ["raises", "nan"])
def test_a_vectorised_failure_costs_only_its_own_samples(tmp_path, how):
    def model(inputs, level):
        if how == "raises" and (inputs["x"] > 0.9).any():
            raise ValueError
        return np.where(inputs["x"] > 0.9, np.nan, inputs["x"])

    result = run(tmp_path, model, outputs=["a"], method={"on_failure": "skip"}, vectorized=True)
    x = Campaign.sampler(mlmf_hpc.analysis.stored_campaign.StoredCampaign.open(tmp_path / "d").campaign).draw(
        "level0", 0, 200
    )
    assert result.runs[0].failed == (x > 0.9).sum()
    assert result.outputs["a"].mean == pytest.approx(x[x <= 0.9].mean())


def test_a_reused_result_buffer_is_copied(tmp_path):
    buffer = np.zeros(2)

    def model(inputs, level):
        buffer[:] = inputs["x"]
        return buffer

    assert run(tmp_path, model).outputs["a"].standard_error == pytest.approx((1 / 12 / 200) ** 0.5, rel=0.15)


@pytest.mark.parametrize("vectorized", [False, True])
def test_rng_is_shared_by_the_levels_of_a_sample_and_workdir_is_fresh(tmp_path, vectorized):
    def model(inputs, level, rng, workdir):
        assert not list(workdir.iterdir())
        (workdir / "file").touch()
        return rng.normal() + 0 * inputs["x"]

    result = run(tmp_path, model, ["a"], levels=[0, 1], target={"epsilon": 0.1}, vectorized=vectorized)
    assert result.outputs["a"].standard_error == pytest.approx(0.1 / 2**0.5, rel=0.2)
    assert result.runs[1].count == 32  # Its pilot: the difference has no variance.


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ("modle.py:high", "did you mean model.py?"),
        ("model.py:hihg", "model.py has no function hihg; did you mean high?"),
        ("nowhere.model:high", "no module nowhere is installed"),
        ("json.nothing:high", "there is no module json.nothing"),
    ],
)
def test_a_wrong_reference_is_found_before_anything_starts(project, reference, message):
    project.edit("model.py:high", reference)
    with pytest.raises(InputError, match=r"models\[0\].python") as error:
        project.run()
    assert message in str(error.value)
    assert not project.directory.exists()


@pytest.mark.parametrize("reference", ["physics/main.py:high", "physics.main:high"])
def test_an_edit_to_an_imported_file_counts_as_changed_code_and_takes_effect(project, reference):
    helper = "constants" if "/" in reference else ".constants"
    project.write("physics/__init__.py", "")
    project.write("physics/constants.py", "G = 1.0")
    project.write("physics/main.py", f"from {helper} import G\ndef high(inputs, level): return G, inputs['x']")
    project.edit("model.py:high", reference)
    assert project.run().outputs["y"].mean == 1
    project.write("physics/constants.py", "G = 2.0")
    with pytest.raises(InputError, match=r"physics/constants\.py has changed"):
        project.run()
    assert project.run(project.folder / "other").outputs["y"].mean == 2


def test_a_function_in_code_is_told_apart_by_its_values_but_not_by_its_counters():
    def make(factor, calls):
        def model(inputs, level):
            calls.append(level)
            return factor["k"] * inputs["x"]

        return model

    assert describe(make({"k": 1}, [])) == describe(make({"k": 1}, [1, 2])) != describe(make({"k": 2}, []))
    assert describe(functools.partial(make, 1)) != describe(functools.partial(make, 2))
    assert describe(lambda inputs, level: 1) != describe(lambda inputs, level: 2)


class Settings:
    crest = 1.0


def reading_a_keyword(inputs, level):
    return types.SimpleNamespace(
        CREST=CREST,
    )


CREST = 1.0


@pytest.mark.parametrize(
    "make",
    [
        lambda crest: pd.Series({"crest": crest}),
        lambda crest: {"a": [pd.DataFrame({"crest": [crest]})]},
        lambda crest: interpolate.CubicSpline([0, 1, 2], [0, crest, 0]),
        lambda crest: stats.norm(crest),
        lambda crest: stats.Normal(mu=crest, sigma=1),
        lambda crest: types.SimpleNamespace(crest=crest),
        lambda crest: {crest, "a"},
        lambda crest: np.vectorize(lambda x: x + crest),
    ],
)
def test_a_function_in_code_is_told_apart_by_any_value_that_it_reads(make):
    def reading(value):
        return describe(lambda inputs, level: value)

    assert reading(make(1.0)) == reading(make(1.0)) != reading(make(2.0))


@pytest.mark.parametrize(
    ("function", "owner", "name"),
    [(reading_a_keyword, None, "CREST"), (lambda inputs, level: Settings.crest, Settings, "crest")],
)
def test_a_changed_global_or_class_attribute_is_changed_code(monkeypatch, function, owner, name):
    before = describe(function)
    monkeypatch.setattr(owner, name, 2.0) if owner else monkeypatch.setitem(globals(), name, 2.0)
    assert describe(function) != before


def test_a_value_that_cannot_be_fingerprinted_is_named(caplog):
    lock = threading.Lock()
    describe(lambda inputs, level: lock)
    assert "changes cannot be seen (lock)" in caplog.text


def test_a_value_is_seen_behind_many_helpers_and_beside_the_models_own_state():
    def make(crest, state):
        def helper(inner):
            return lambda: inner()

        chain = functools.reduce(lambda inner, _: helper(inner), range(6), lambda: crest)

        def model(inputs, level):
            state["level"] = level
            return chain() + state["width"] + state["level"] + helper.height

        helper.height = state.pop("height", 1)
        return {name: text for name, text in describe(model).items() if not name.endswith(STATE)}

    first = make(1, {"width": 1})
    assert make(1, {"width": 1, "level": 3}) == first
    assert first not in (make(2, {"width": 1}), make(1, {"width": 2}), make(1, {"width": 1, "height": 2}))
