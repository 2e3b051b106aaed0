"""From records to events and their rate, through the commands."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from mlmf_hpc import InputError, read_record
from mlmf_hpc.cli import app


@pytest.fixture
def sea(tmp_path, monkeypatch):
    """Thirty synthetic years in buoy.csv, with 180 storms at random times."""
    monkeypatch.chdir(tmp_path)
    rng, times = np.random.default_rng(0), pd.date_range("1990", "2020", freq="12h", inclusive="left")
    made = pd.DataFrame({"time": times, "hs": rng.uniform(0.5, 2, len(times)), "level": rng.normal(size=len(times))})
    made.loc[6 * rng.choice(len(times) // 6, 180, replace=False), "hs"] = 3 + rng.exponential(size=180)
    made.to_csv("buoy.csv", index=False)
    return made


def mlmf(words):
    return json.loads(CliRunner().invoke(app, [*words.split(), "--json"], catch_exceptions=False).stdout)


def said(words):
    return " ".join(mlmf(words)["warnings"])


def test_a_list_of_storms_has_the_rate_of_the_record_that_it_came_from(sea):
    assert mlmf("storms buoy.csv --columns hs,level --peaks 3 -o storms.csv")["events_per_year"] == pytest.approx(
        6, rel=1e-3
    )
    for fit in "gpd storms.csv --column hs --threshold 3", "joint storms.csv --columns hs,level --tail 0.5":
        found = mlmf(f"fit {fit}")
        assert found["events_per_year"] == pytest.approx(6, rel=0.02)
        assert "assumes a record without gaps" in " ".join(found["warnings"])
    assert mlmf("storms storms.csv --columns hs --peaks 3")["events_per_year"] == pytest.approx(6, rel=0.02)
    assert mlmf("fit gev storms.csv --column hs")["count"] >= 28


@pytest.mark.parametrize("fit", ["gev", "gpd --threshold 3"])
def test_the_rows_in_a_year_are_not_taken_for_its_storms_or_maxima(sea, fit):
    with pytest.raises(InputError, match="a year cannot have 730"):
        mlmf(f"fit {fit} buoy.csv --column hs --per-year 730")
    assert "--per-year 0.8 replaces the" in said(f"fit {fit} buoy.csv --column hs --per-year 0.8")


def test_a_record_of_winters_is_warned_of(sea):
    assert said("fit gpd buoy.csv --column hs --threshold 3") == ""
    sea[~sea["time"].dt.month.between(4, 9)].to_csv("winters.csv", index=False)
    assert "Apr, May, Jun, Jul, Aug, Sep have little or no data" in said(
        "fit gpd winters.csv --column hs --threshold 3"
    )
    with pytest.raises(InputError, match="no year has data for 80%"):
        mlmf("fit gev winters.csv --column hs")


def test_a_gauge_that_fails_in_storms_is_warned_of(sea):
    sea[["time", "level"]][sea["hs"] < 3].to_csv("gauge.csv", index=False)
    pairing = "storms buoy.csv --columns hs,level --peaks 3"
    assert "gaps near" not in said(pairing)
    assert "level: has gaps near 180 of 180 peaks" in said(f"{pairing} --second gauge.csv")


def test_a_joint_fit_says_what_its_levels_leave_out(sea):
    found = said("fit joint buoy.csv --columns hs,level --peaks 3 --tail 0.5 --rescale level:100:5")
    assert "level: fitted only in storms of hs above 3" in found
    assert "level: rescaled in joint.toml" in found


@pytest.mark.parametrize(
    "words",
    [
        "storms buoy.csv --columns hs --peaks 3 -o ./buoy.csv",
        "fit joint buoy.csv --columns hs,level --peaks 3 --tail 0.5 -o buoy.csv",
        "joint joint.toml --years 10 -o joint.toml",
    ],
)
def test_no_command_writes_over_its_input(sea, tmp_path, words):
    mlmf("fit joint buoy.csv --columns hs,level --peaks 3 --tail 0.5")
    before = [path.read_bytes() for path in sorted(tmp_path.iterdir())]
    with pytest.raises(InputError, match="is this command's input"):
        mlmf(words)
    assert [path.read_bytes() for path in sorted(tmp_path.iterdir())] == before


@pytest.fixture
def new_year_storm(tmp_path, monkeypatch):
    """Twenty years from October 1990 in tide.csv. Each has a storm in February, and one has a worse one at New Year."""
    monkeypatch.chdir(tmp_path)
    level = pd.Series(1.0, pd.date_range("1990-10-01", "2010-09-30", name="date"), name="level")
    level[[f"{year}-02-10" for year in range(1991, 2011)]] = np.random.default_rng(0).gumbel(3, 0.3, 20)
    level[["1999-12-31", "2000-01-01"]] = 5.5, 5.4
    level.to_csv("tide.csv")
    return level


@pytest.mark.parametrize("command", ["storms tide.csv --columns level --block year", "fit gev tide.csv --column level"])
def test_a_storm_over_new_year_is_reported_and_counts_once_in_water_years(new_year_storm, command):
    assert "(1999-12-31 and 2000-01-01); start the year in a calm month with --year-start" in said(command)
    for month in "10", "oct", "October":
        answer = mlmf(f"{command} --year-start {month}")
        assert answer["count"] == 20
        assert "one storm" not in " ".join(answer["warnings"])


def test_the_maxima_of_water_years_are_those_that_pandas_finds(new_year_storm):
    read_record("tide.csv").storms("level", block="year", year_start=10, output="maxima.csv")
    assert pd.read_csv("maxima.csv")["level"].tolist() == pytest.approx(
        new_year_storm.resample("YS-OCT").max().tolist()
    )


def test_the_gap_says_which_maxima_are_one_storm(new_year_storm):
    assert "one storm" not in said("storms tide.csv --columns level --block year --gap 12h")
    assert "maxima of two months" in said("storms tide.csv --columns level --block month")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"block": "year", "year_start": 13}, "takes a month, such as 10 or October, not 13"),
        ({"block": "month", "year_start": 10}, "is for yearly maxima"),
        ({"peaks": 2, "year_start": 10}, "is for yearly maxima"),
    ],
)
def test_a_year_start_that_cannot_apply_is_refused(new_year_storm, keywords, message):
    with pytest.raises(InputError, match=message):
        read_record("tide.csv").storms("level", **keywords)
