"""Templates and expressions, against Python's own arithmetic."""

import json
import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from mlmf_hpc import Campaign, InputError
from mlmf_hpc.models.expressions import Expression
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.rendering import Templates
from mlmf_hpc.models.sources import find_sources

VALUES = {"x": 3.0, "y": -2.0}


def templates():
    model = {"name": "m", "command": ["true"]}
    campaign = Campaign(inputs=VALUES, outputs=["z"], target={"samples": 2}, models=[model])
    return Templates(campaign, campaign.models[0])


def formulas(inner):
    joined = st.tuples(inner, st.sampled_from([" + ", " - ", "*", "/", "**", " // ", " % "]), inner).map("".join)
    return joined | st.tuples(st.sampled_from(["-{}", "+{}", "({})", "(-{})", "abs({})"]), inner).map(
        lambda pair: pair[0].format(pair[1])
    )


@settings(max_examples=300)
@given(st.recursive(st.sampled_from(["x", "y", "2.0", "3.0"]), formulas, max_leaves=5))
def test_both_agree_with_python(formula):
    try:
        wanted = eval(formula, {"abs": math.fabs}, VALUES)
    except (ArithmeticError, TypeError):
        wanted = None
    assume(isinstance(wanted, float) and math.isfinite(wanted))
    assert float(templates().compile(f"{{{{ {formula} }}}}", "here")(VALUES)) == pytest.approx(wanted)
    assert Expression(formula, "here", VALUES)(VALUES) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("text", "value", "was_misread"),
    [
        ("{{ -x**2 }}", "-9.0", True),
        ("{{ 2**3**2 }}", "512", True),
        ("{{ (-2)**(x - 1) }}", "4.0", True),
        ("{% set s = exp(-(x/x)**2) %}{{ s < 1 }}", "True", True),
        ("{{ (-x)**2 }} {{ 2**-1 }} {{ -x|abs }} {{ -(x**2) }}", "9.0 0.5 3.0 -9.0", False),
        ("a {{- x }}{% raw %}{{-x}}{% endraw %}", "a3.0{{-x}}", False),
    ],
)
def test_a_template_that_the_first_release_misread_is_right_and_marked(text, value, was_misread):
    made = templates()
    assert made.compile(text, "here")(VALUES) == value
    assert bool(made.sources()) == was_misread


@pytest.mark.parametrize(("text", "cure"), [("\n{{-x}}", r"line 2.*\{\{ -x \}\}"), ("{{ x^2 }}", r"power with \*\*")])
def test_a_template_that_could_be_misread_is_refused(text, cure):
    with pytest.raises(InputError, match=cure):
        templates().compile(text, "here")


def test_runs_stored_with_the_old_reading_count_as_changed_code(project):
    project.write("solver", """#!/bin/sh\necho "{\\"y\\": $1}" > outputs.json\n""")
    model = '[[models]]\nname = "m"\ncommand = ["./solver", "{{ -x**2 }}"]'
    project.write("campaign.toml", f'outputs = ["y"]\ntarget.samples = 2\ninputs.x = 3\n{model}')
    assert project.run().outputs["y"].mean == -9
    manifest = json.loads((project.directory / "campaign.json").read_text())
    sources = manifest["fingerprint"]["models"]["m"]["sources"]
    manifest["fingerprint"]["models"]["m"]["sources"] = {"solver": sources["solver"]}
    (project.directory / "campaign.json").write_text(json.dumps(manifest))
    with pytest.raises(InputError, match="read signs and powers has changed"):
        project.run()


def test_an_expression_takes_arrays_and_comparisons():
    found = Expression("max(t, 1, x - 1) * (0 < t <= 4)", "here", ["t", "x"])({"t": np.arange(6), "x": 3})
    assert found.tolist() == [0, 2, 2, 3, 4, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + surg", "character 5: the name surg is unknown; did you mean surge"),
        ("x + * 2", "character 5"),
        ("(x + 1", "character 1.*never closed"),
        ("x^2", r"power with \*\*"),
        ("0,5 * x", "decimals with a point"),
        ("{{ x }}", "without braces"),
        ("x (1 + x)", r"put \* before"),
        ("exp(x, 2)", "one argument"),
        ("__import__('os')", "no function __import__"),
        ("1 + x.real", "character 5: that is not arithmetic"),
        ("[x][0]", "not arithmetic"),
        ("'a' * 3", "not arithmetic"),
        ("x if x else 1", "not arithmetic"),
        ("", "character 1"),
        ("-" * 1000 + "x", "simplify"),
        ("x+" * 3000, "limit of 4,000"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_expression_is_refused_with_its_place(text, message):
    with pytest.raises(InputError, match=f"^forcing.rain.*{message}"):
        Expression(text, "forcing.rain", ["x", "surge"])


def test_a_huge_power_overflows_at_once():
    assert Expression("9**9**9**9", "here", [])({}) == math.inf


@pytest.mark.parametrize(
    "text",
    [
        "{{ 10**(10**10) }}",
        "{{ (10**(10**10))**x }}",
        "{% if 9**9**9 %}a{% endif %}",
        "{{ 'a' * 10**12 }}",
        "{% for i in range(10**12) %}{% endfor %}",
    ],
)
def test_a_template_that_would_compute_for_ever_fails_at_once(text):
    assert Templates.variables(text) <= {"x"}
    with pytest.raises(RunFailure, match=r"here cannot be filled in: .*(too large|over 10,000,000 items)"):
        templates().compile(text, "here")(VALUES)


@pytest.mark.parametrize(("end", "is_refused"), [("{{ x }}", True), ("{{ -2 * x }}", True), ("{{1, 2}}", False)])
def test_a_placeholder_in_a_file_too_large_to_fill_in_is_refused(tmp_path, end, is_refused):
    (tmp_path / "bed.txt").write_text("1 " * 9 * 2**20 + end)
    model = {"name": "m", "command": ["true"], "template": str(tmp_path)}
    campaign = Campaign(inputs=VALUES, outputs=["z"], target={"samples": 2}, models=[model])
    if is_refused:
        with pytest.raises(InputError, match=r"bed\.txt holds \{\{.*only files of up to 16 MiB"):
            find_sources(campaign)
    else:
        assert any(name.endswith("bed.txt") for name in find_sources(campaign)["m"])
