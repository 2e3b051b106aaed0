import json

from typer.testing import CliRunner

from mlmf_hpc.cli.data import app


def test_options_reach_the_reader_and_both_outputs_show_the_record(tmp_path):
    path = tmp_path / "record.csv"
    path.write_text("day;hs\n01/02/2020;1,5\n02/02/2020;-5\n03/02/2020;2,5\n")
    words = [str(path), "--date-order", "dmy", "--missing", "-5,x"]
    document = json.loads(CliRunner().invoke(app, [*words, "--json"]).stdout)
    assert (document["rows"], document["end"]) == (3, "2020-02-03T00:00:00")
    assert document["columns"]["hs"] == {"valid": 2, "missing": 1, "min": 1.5, "max": 2.5, "mean": 2, "unit": None}
    assert "3 rows from 2020-02-01" in CliRunner().invoke(app, words).stdout


def test_an_option_takes_a_name_with_a_comma_in_brackets(project):
    project.write("wind.csv", "date,wind (m/s, gust),hs\n2020-01-13,12,1.5\n2020-01-14,14,2.5\n")
    assert list(project.json("data", "wind.csv", "--ignore", "wind (m/s, gust)")["columns"]) == ["hs"]
    assert project.json("storms", "wind.csv", "--columns", "wind (m/s, gust),hs", "--peaks", "13")["count"] == 1
