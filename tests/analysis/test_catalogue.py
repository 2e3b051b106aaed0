"""Catalogues of events, and constant inputs."""

import csv
from collections import Counter

import numpy as np
import pytest
import xarray

import mlmf_hpc
from mlmf_hpc import Campaign, InputError
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.report import export, page
from tests.support.simulation import coverage

CAMPAIGN = """\
name = "study"
levels = [0, 1]
outputs = ["y"]
catalogue = { file = "events.csv", rate = "per_year" }
target = { every_row = true }
inputs.g = 2

[[models]]
name = "m"
python = "model.py:f"
cost = [1, 4]
"""
MODEL = """
import time

def f(inputs, level{extra}):
    with open("calls", "a") as file:
        file.write(f"{{level}} {{inputs['storm']}}\\n")
    {line}
    return inputs["g"] * inputs["surge"] * (1 + 0.1 * level) + (inputs["kind"] == "=west")
"""
SURGE = np.random.default_rng(1).gumbel(1, 0.3, 120).round(3)
RATES = np.random.default_rng(2).uniform(0.001, 0.05, 120).round(4)
WEST = np.arange(120) % 3 == 0
Y = 2.2 * SURGE + WEST


@pytest.fixture
def study(project):
    rows = (f"s{i},{'=west' if WEST[i] else 'east'},{SURGE[i]},{RATES[i]}\n" for i in range(120))
    project.write("events.csv", "storm,kind,surge,per_year\n" + "".join(rows))
    project.write("campaign.toml", CAMPAIGN)
    project.write("model.py", MODEL.format(extra="", line="pass"))
    return project


def calls(project):
    return Counter((project.folder / "calls").read_text().splitlines())


def test_every_row_is_exact_and_its_directory_stands_alone(study):
    assert study.run().status == "converged"
    assert calls(study) == {f"1 s{i}": 1 for i in range(120)}
    (study.folder / "events.csv").unlink()
    result = mlmf_hpc.load_result(study.directory, quantiles=[0.3], exceed=[3, 99], return_periods=[10, 1e6])
    y, mean = result.outputs["y"], np.average(Y, weights=RATES)
    assert (y.mean, y.standard_error, *y.ci95) == pytest.approx((mean, 0, mean, mean), rel=1e-12)
    assert y.standard_deviation.value == pytest.approx(np.sqrt(np.average((Y - mean) ** 2, weights=RATES)))
    assert y.quantiles[0].value == pytest.approx(np.quantile(Y, 0.3, weights=RATES, method="inverted_cdf"))
    assert [p.per_year.value for p in y.exceedance] == pytest.approx([RATES[Y > 3].sum(), 0])
    assert y.return_levels[0].value == pytest.approx(min(v for v in Y if RATES[v < Y].sum() <= 0.1))
    assert [w.split(" is ")[0] for w in result.warnings] == ["y: the 1e+06-year level"]
    opened = StoredCampaign.open(study.directory)
    assert "the 120 events of events.csv" in page.report(opened, Request()).html()
    for name in "runs.csv", "runs.nc":
        export.export(opened, study.folder / name)
    with (study.folder / "runs.csv").open() as file:
        assert [row["kind"] for row in csv.DictReader(file)][:2] == ["'=west", "east"]
    assert xarray.load_dataset(study.folder / "runs.nc")["storm"].values[7] == "s7"


def test_a_part_of_the_rows_gives_no_answer(study):
    study.write("model.py", MODEL.format(extra="", line="assert inputs['storm'] != 's100'"))
    with pytest.raises(mlmf_hpc.ModelError, match="storm = 's100'"):
        study.run()
    assert mlmf_hpc.load_result(study.directory).outputs["y"].mean is None
    study.edit("inputs.g", 'method.on_failure = "skip"\ninputs.g')
    result = study.run()
    assert result.conditional_on_success
    assert result.outputs["y"].mean == pytest.approx(np.average(np.delete(Y, 100), weights=np.delete(RATES, 100)))


@pytest.mark.parametrize(
    ("site", "line"), [("serial", "pass"), pytest.param("local", "time.sleep(0.02)", marks=pytest.mark.cluster)]
)
def test_an_event_that_is_drawn_twice_is_paid_for_once(study, site, line):
    study.write("model.py", MODEL.format(extra="", line=line))
    study.edit("every_row = true", "epsilon = 0.1")
    study.run(site=site)
    study.edit("epsilon = 0.1", "epsilon = 0.02")
    result = study.run(site=site)
    assert set(calls(study).values()) == {1}
    assert sum(run.count for run in result.runs) == len(calls(study))
    assert result.runs[0].reused > 1000
    assert ("every_row = true" in " ".join(result.warnings)) == (result.runs[1].count > 60)
    study.edit("epsilon = 0.02", "every_row = true")
    study.run(site=site)
    assert set(calls(study).values()) == {1}


def test_reuse_changes_no_number(study):
    study.write("model.py", MODEL.format(extra="", line="assert inputs['storm'] != 's7'"))
    study.edit("every_row = true }", 'epsilon = 0.05 }\nmethod.on_failure = "skip"')
    shared = study.run()
    assert calls(study)["0 s7"] == 3  # its attempts
    study.edit('rate = "per_year"', 'rate = "per_year", reuse = false')
    assert study.run(study.folder / "other.mlmf").outputs == shared.outputs


def test_a_model_that_draws_random_numbers_is_run_for_every_sample(study):
    study.write("model.py", MODEL.format(extra=", rng", line="pass"))
    assert "draws random numbers" in study.run().warnings[0]
    study.edit("every_row = true", "samples = 300")
    study.run()
    assert calls(study).total() == 420


def test_rows_are_drawn_by_their_rates_beside_other_inputs(study):
    def model(inputs, level):
        return inputs["surge"] ** 2 * (1 + level) + inputs["noise"]

    campaign = Campaign(
        catalogue={"file": study.folder / "events.csv", "rate": "per_year"},
        inputs={"noise": {"distribution": "normal", "mean": 1, "std": 0.1}},
        outputs=["y"],
        target={"epsilon": 0.03},
        models=[{"name": "m", "python": model, "vectorized": True, "cost": [1]}],
    )
    assert campaign.rate == pytest.approx(RATES.sum())
    assert coverage(campaign, np.average(SURGE**2, weights=RATES) + 1, 100)[0] >= 0.9


def test_templates_get_text_as_text_and_whole_numbers_without_decimals(project):
    project.write("events.csv", 'id;name;z\n7;"$(rm x); {{ id }}";1,5\n8;b;2\n')
    project.write("solver", """#!/bin/sh\necho "$@" >> "$(dirname "$0")/seen"; echo '{"y": 1}' > outputs.json\n""")
    model = '[[models]]\nname = "m"\ncommand = ["./solver", "{{ id }} {{ name }} {{ z }} {{ n }} {{ g }}"]'
    keys = 'outputs = ["y"]\ncatalogue = "events.csv"\ntarget.every_row = true\ninputs = { n = 3, g = 9.0 }'
    project.write("campaign.toml", f"{keys}\n{model}")
    project.run()
    assert (project.folder / "seen").read_text() == "7 $(rm x); {{ id }} 1.5 3 9.0\n8 b 2.0 3 9.0\n"


def table_of(project, contents, encoding="utf-8", **keys):
    (project.folder / "e.csv").write_bytes(contents.encode(encoding))
    catalogue, models = {"file": project.folder / "e.csv", **keys}, [{"name": "m", "python": "m.py:f"}]
    return Campaign(catalogue=catalogue, outputs=["y"], target={"every_row": True}, models=models).catalogue.table


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("name;h\r\nÆgir;1,5\r\nb;999\r\n\r\n", "utf-16"),
        ("# made by hand\nh\tname\n1.5\tÆgir\n999\t b \n", "cp1252"),
        ('name,h,\n"Ægir",1.50,\nb,999,\nTotal,1000.5,\n', "utf-8-sig"),
    ],
)
def test_a_catalogue_as_people_save_it_is_the_same_catalogue(project, text, encoding):
    assert table_of(project, text, encoding).digest == table_of(project, "name,h\nÆgir,1.5\nb,999\n").digest


def test_a_catalogue_may_hold_only_text(project):
    assert table_of(project, "file,kind\nstorm_1.bzs,a\nstorm 2.bzs,a\n").labels["file"] == [
        "storm_1.bzs",
        "storm 2.bzs",
    ]
    assert table_of(project, "id\n007\n8\n", text=["id"]).labels == {"id": ["007", "8"]}


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("h,r\n1,1\n,2\n3,1\n", {}, r"line 3: has no number for h.*catalogue\.ignore"),
        ("h,r\n1,1\n2,-2\n", {"rate": "r"}, "line 3: r is negative"),
        ("h,r\n1,0\n2,0\n", {"rate": "r"}, "add up to 0"),
        ("h,rate\n1,1\n", {"rate": "rates"}, "did you mean rate"),
        ("h,r\n1,1\n2,1\nx7,1\n4,1\n", {}, "line 4: 'x7' in column h is not a number"),
        ("id,h\n1,1\n2,1\n3b,1\n4,1\n", {}, r"line 4: '3b'.*catalogue\.text"),
        ("h,r\n1,10%\n2,1%\n", {"rate": "r"}, "rates in r are text, such as '10%'"),
        ("id,h,r\nA,tbc,tbc\nB,2,1\nC,3,1\n", {}, "line 1 and line 2 could each be the header"),
        ("h,r\n1,1\n", {"rat": "r"}, "catalogue.rat is not a known key"),
    ],
)
def test_a_bad_catalogue_is_refused_with_its_place(project, text, keys, message):
    with pytest.raises(InputError, match=message):
        table_of(project, text, **keys)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("inputs.g = 2", 'inputs.g = { distribution = "uniform", lower = 0, upper = 1 }', "give a constant"),
        ("inputs.g", "inputs.surge", "also a column"),
        ("inputs.g", "events_per_year", "sum of the catalogue's rates"),
        ("inputs.g = 2", 'inputs.g = "2"', "a number without quotes"),
        ("catalogue =", "#", "needs a catalogue"),
    ],
)
def test_keys_that_do_not_go_together_are_refused(study, old, new, message):
    study.edit(old, new)
    with pytest.raises(InputError, match=message):
        Campaign.load(study.file)


def test_a_changed_catalogue_is_another_campaign(study):
    study.run()
    study.edit("s7,", "s7b,", "events.csv")
    with pytest.raises(InputError, match=r"catalogue\.contents was"):
        study.run()


def test_a_constant_gets_no_sobol_index_and_a_catalogue_one(study):
    study.edit("every_row = true", "sensitivity.samples = 16")
    assert list(study.run().outputs["y"].total) == ["kind+per_year+storm+surge"]


def test_codes_are_kept_or_named_and_no_event_is_dropped_in_silence(project, caplog):
    table = table_of(project, "id,code,h\n#1,20200101000000121,1\n007,20200101000000123,2\n8,20200101000000125,3\n")
    assert table.labels == {"code": ["20200101000000123", "20200101000000125"]}
    assert "skipped as comments: line 2" in caplog.text
    assert "007 is read as a number" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        'title = "winter"\nstorms = ["x", "y", "z"]\nper_year = [0.5, 0.2, 0.1]\n',
        'note = """\nThree storms,\nmade up"""\nsurge = [\n  1.5,\n  2.5,\n  3.5,\n]\n',
        '# storms\n[[event]]\nname = "x"\nsurge = 1.5\n\n[[event]]\nname = "y"\nsurge = 2.5\n',
        "; storms\r\n[first storm]\r\nsurge=1.5\r\nwind speed=20\r\n",
        "---\nnote: |\n  Two storms\nevents:\n  - name: x\n    surge: 1.5\n  - name: y\n    surge: 2.5\n",
        "surge:\n- 1.5\n- 2.5\n",
        "&storms\n surge = 1.5, 2.5\n/\n",
        "surge = 1.5\n",
    ],
)
def test_a_file_of_settings_is_no_catalogue(project, text):
    with pytest.raises(InputError, match=r"e\.csv: .*keys and values.*save it as CSV.*a row for each event"):
        table_of(project, text)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("1.5 20\n2.5 30\n", {}),
        ("1.5\n-2.5\n", {}),
        ("surge:\n  1.5\n  2.5\n", {}),
        ("arguments\nsurge=high\nsurge=low\n", {}),
        ("file\nC:\\east.bzs\nC:\\west.bzs\n", {}),
        ("site = pier\nrange = [low, high)\nby = me\n\nsurge,wind\n1.5,20\n2.5,30\n", {}),
        ("surge=high\nsurge=low\n", {"header_line": 0}),
    ],
)
def test_lists_and_tables_below_settings_are_catalogues(project, text, keys):
    assert len(table_of(project, text, **keys)) == 2


@pytest.mark.parametrize(
    ("name", "values", "said"),
    [
        *(
            (name, (7, 1200), "return periods, but is read as rates, which makes 1,207 events a year")
            for name in ("return_period", "ReturnPeriod", "rp", "RP_years", "T", "T (yr)", "ARI", "herhalingstijd")
        ),
        ("weight", (10, 100), "return periods, but is read as rates, which makes 110 events a year"),
        *(
            (name, (0.2, 0.05), "exceedance probabilities, but is read as rates, which makes 0.25 events a year")
            for name in ("aep", "AEP (-)", "annual_exceedance_probability", "p_exceed")
        ),
        *((name, (0.2, 0.05), None) for name in ("per_year", "1/T", "rate_from_rp", "sharp", "variant", "prob")),
        ("per_year", (2, 10), None),
    ],
)
def test_a_rate_that_is_something_else_gets_a_warning(project, caplog, name, values, said):
    table_of(project, f"surge,{name}\n1.5,{values[0]}\n2.5,{values[1]}\n", rate=name)
    if said:
        assert f"catalogue.rate: {name} seems to hold {said}" in caplog.text
    else:
        assert not caplog.text


def test_return_periods_as_rates_are_among_the_warnings_of_the_result(study):
    study.write("events.csv", "storm,kind,surge,rp\na,east,1.5,5\nb,east,2.5,40\n")
    study.edit("per_year", "rp")
    [warning] = study.json("run", "campaign.toml", "--site", "serial")["warnings"]
    assert "45 events a year" in warning
    assert "1/T" in warning
    (study.folder / "events.csv").unlink()
    assert study.json("result", study.directory)["warnings"] == [warning]
