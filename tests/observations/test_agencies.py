"""The layouts in which agencies publish. The files that are written here are made up."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

from mlmf_hpc.errors import InputError
from mlmf_hpc.fitting.selection import block_for
from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.observations.reader import read_record
from mlmf_hpc.observations.record import Record
from tests.support import layouts

NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def run(*contents, **options):
        paths = [tmp_path / f"part{number}.txt" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_text(content)
        return read_record(paths, ReadOptions(**options))

    return run


def test_every_file_with_expected_values(reference):
    folder = reference / "failing/records"
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        missing = ("-1",) * (name == "minus_one_gaps.csv")
        assert not missing or "--missing=-1" in read_record(folder / name).warnings[0]
        found = read_record(folder / name, ReadOptions(missing=missing)).to_dict()
        column, digits = found["columns"][expected["column"]], 7 if "decimal" in name else None
        count = expected["count"] - (name == "sections.am")  # Its rejected year is left out.
        assert (found["rows"], column["valid"]) == (expected["rows"], count), name
        assert (column["min"], column["max"]) == pytest.approx((expected["min"], expected["max"])), name
        assert (found["start"][:digits], found["end"][:digits]) == (
            expected["first"][:digits],
            expected["last"][:digits],
        )
    together, joined = read_record(folder / "yearly_201?.txt"), read_record(folder / "yearly_joined.txt")
    np.testing.assert_equal([together.times, together.columns], [joined.times, joined.columns])


@settings(max_examples=300)
@given(st.randoms(use_true_random=True).map(lambda random: random.getrandbits(32)))
def test_a_series_in_a_random_layout_is_read_back_or_refused_with_a_cure(tmp_path_factory, seed):
    text, times, values, position = layouts.written(np.random.default_rng(seed))
    (path := tmp_path_factory.getbasetemp() / "layout.txt").write_text(text)
    try:
        record = read_record(path)
    except InputError as error:
        refusal = str(error)
        assert "--" in refusal, text
        return
    np.testing.assert_equal([record.times, record.column(str(position))], [times, values], text)
    assert record.named(str(position)) in (f"column{position}", "level"), text


def test_few_random_layouts_are_refused(tmp_path):
    refused = 0
    for seed in range(100):
        (tmp_path / "layout.txt").write_text(layouts.written(np.random.default_rng(seed))[0])
        try:
            read_record(tmp_path / "layout.txt")
        except InputError:
            refused += 1
    assert refused <= 10


@pytest.mark.parametrize(
    "text",
    [
        "date,h,quality\n2020-01-01,1,Good\n2020-01-02,9,Suspect\n2020-01-03,3,Estimated\n",
        "date,h,h_QC,t,t_QC\n2020-01-01,1,1,5,4\n2020-01-02,9,4,6,1\n2020-01-03,3,2,7,1\n",
        "# Quality codes:\n# Best data: A\n# Unreliable data: "
        "E\ndate,h,QCode\n2020-01-01,1,A\n2020-01-02,9,E\n2020-01-03,3,A\n",
        "# Flag: 0 = missing flag, 7 = not recommended\ndate,h,Flag\n2020-01-01,1,0\n2020-01-02,9,7\n2020-01-03,3,0\n",
        "Rejected years: 1990, 2001-2003\nyear,h\n2000,1\n2002,9\n2004,3\n",
        "[Rejected]\n02 Jan 2020,02 Jan 2020\n[End]\n[Values]\ndate,h\n2020-01-01,1\n2020-01-02,9\n2020-01-03,3\n",
        "# No data: -5\ndate,h\n2020-01-01,1\n2020-01-02,-5\n2020-01-03,3\n",
        "date h\n2020-01-01 1\n2020-01-02 9.0 M\n2020-01-03 3\n",
    ],
)
def test_what_the_agency_marks_as_bad_is_left_out_and_counted(read, text):
    record = read(text)
    np.testing.assert_equal(record.column("h"), [1, NAN, 3])
    assert any(warning.startswith("h: ") and " 1 " in warning for warning in record.warnings)
    assert not np.isnan(read(text, not_missing=("all",)).column("h")).any()


def test_flags_with_no_legend_are_kept_and_can_be_chosen(read):
    text = "date,h,Flag\n2020-01-01,1,0\n2020-01-02,9,2\n"
    assert "--where 'Flag!=FLAG'" in read(text).warnings[0]
    assert read(text, where=("Flag!=2",)).column("h").tolist() == [1]


@pytest.mark.parametrize(
    "text",
    [
        "Date,h\n43843,1\n43843.77083333,2\n",
        "date,time,h\n43843,00:00,1\n43843,18:30,2\n",
        "time,h\n1578873600,1\n1578940200,2\n",
        "date,time,h\n2020-01-13,,1\n2020-01-13,18:30,2\n",
        "date,h\n2020-01-13,1\n2020-01-13 18:30,2\n,3\n",
        "site,date,h\nA,2020-01-13,1\nA,2020-01-13 18:30,2\nTotal,,3\n",
        "date;what;parameter;h\n2020-01-13;x;;1\n2020-01-13 18:30;x;;2\n",
        '{"meta": {"id": 7}, "data": [{"t": "2020-01-13 00:00", "h": "1"}, {"t": "2020-01-13 18:30", "h": 2.0}]}',
        '{"hourly": {"time": ["2020-01-13T00:00", "2020-01-13T18:30"], "h": [1, 2]}}',
        '{"t": "2020-01-13 00:00", "h": 1}\n{"t": "2020-01-13 18:30", "h": 2}\n',
    ],
)
def test_more_ways_to_give_times(read, text):
    record = read(text)
    assert (record.times.astype(str).tolist(), record.column("h").tolist()) == (
        ["2020-01-13T00:00:00", "2020-01-13T18:30:00"],
        [1, 2],
    )


@pytest.mark.parametrize(
    "text", ["time (s),h\n40000.5,1\n40001,2\n", "time,h\n30000,1\n30060,2\n", "MJD date,h\n50000.5,1\n50001,2\n"]
)
def test_other_numbers_are_not_taken_for_dates(read, text):
    assert read(text).times is None


def test_files_are_joined_by_name_and_overlaps_that_disagree_are_named(read):
    first, second = "date,h,t\n2020-01-01,1,7\n2020-01-02,2,8\n", "YY MM DD t h\n20 01 02 8 2\n20 01 03 9 3\n"
    record = read(second, first)
    assert (record.column("h").tolist(), record.column("t").tolist()) == ([1, 2, 3], [7, 8, 9])
    with pytest.raises(InputError, match=r"part1.txt, line 2: 2020-01-02.* is also the time of .*part0.txt, line 3"):
        read(first, second.replace("8 2", "8 2.5"))
    with pytest.raises(InputError, match="h is in m, cm in different parts"):
        read("date,h\nUTC,m\n2020-01-01,1\n", "date,h\nUTC,cm\n2021-01-01,100\n")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('{"a": [[[', "looks like JSON"),
        ("[" * 5000 + "]" * 5000, "nested"),
        ('{"error": "no data"}', "no list of rows"),
        ("<?xml ?><a>1</a>", "XML"),
    ],
    ids=len,
)
def test_other_documents_are_refused_by_name(read, text, said):
    with pytest.raises(InputError, match=said):
        read(text)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_a_place_is_chosen_from_a_grid(tmp_path, engine):
    values = np.arange(36.0).reshape(4, 3, 3)
    values[:, 0, 0] = NAN
    coordinates = {
        "valid_time": pd.date_range("2015", periods=4, freq="h"),
        "latitude": [53, 52.5, 52],
        "longitude": [358.5, 359, 359.5],
    }
    xarray.Dataset({"swh": (list(coordinates), values, {"units": "m"})}, coordinates).to_netcdf(
        path := tmp_path / "era.nc", engine=engine
    )
    record = read_record(path, ReadOptions(at=("-0.6", "52.4")))
    assert (record.column("swh").tolist(), record.units, record.read_as["at"]) == (
        [5, 14, 23, 32],
        {"swh": "m"},
        "359.5,52.5",
    )
    assert record.times[-1].item() == datetime.datetime(2015, 1, 1, 3)
    for at, said in [
        ((), "--at LONGITUDE,LATITUDE"),
        (("52.4", "-0.6"), "outside its grid"),
        (("358.5", "53"), "nearest that has is --at=359,53"),
    ]:
        with pytest.raises(InputError, match=said):
            read_record(path, ReadOptions(at=at))


def test_the_second_file_takes_options_and_columns_go_by_number(project):
    times = pd.date_range("2020-01-01", periods=10)
    pd.DataFrame({"date": times, "hs": [1, 5, 1, 1, 1, 1, 6, 1, 1, 1]}).to_csv(
        project.folder / "waves.csv", index=False
    )
    project.write("levels.txt", "".join(f"{day:%m/%d/%Y};{i / 10}\n" for i, day in enumerate(times)))
    words = (
        "storms",
        "waves.csv",
        "--columns",
        "2,level",
        "--peaks",
        3,
        "--second",
        "levels.txt",
        "--second-names",
        "day,level",
        "-o",
        "out.csv",
    )
    assert "--second-date-order mdy" in project.mlmf(*words, code=2).stderr
    project.mlmf(*words, "--second-date-order", "mdy")
    assert pd.read_csv(project.folder / "out.csv")[["hs", "level"]].to_numpy().tolist() == [[5, 0.1], [6, 0.6]]


def test_what_is_plainly_not_block_maxima(tmp_path):
    rng = np.random.default_rng(0)

    def block(values, times=None, has_rate=False):
        return block_for(Record(tmp_path, times, {"h": np.array(values)}), "h", has_rate)

    maxima, tide = rng.gumbel(size=100), np.sin(np.arange(100) / 2)
    assert {block(maxima), block(np.sort(maxima)), block(maxima + np.arange(100) / 10), block(tide, has_rate=True)} == {
        "none"
    }
    assert block(maxima, np.datetime64("1990", "s") + np.arange(100) * 120 * 86400) == "year"
    for values in tide, rng.gumbel(size=8760):
        with pytest.raises(InputError, match=r"do not look like yearly maxima.*--block none"):
            block(values)


def days(year, values, extra=""):
    return "".join(f"{year}-01-{day:02},{value}{extra}\n" for day, value in enumerate(values, 1))


@pytest.mark.parametrize(
    "top", ["Unit: {}\ntime,level\n", "# Units of level = {}\ntime,level\n", "time,level\nUTC,{}\n"]
)
@pytest.mark.parametrize("joined", [False, True])
def test_parts_in_different_units_are_refused(read, top, joined):
    def parts(*units):
        texts = [top.format(unit) + days(2000 + n, [1.5, 2.5, 3.5]) for n, unit in enumerate(units)]
        return ["".join(texts)] if joined else texts

    assert len(read(*parts("m", "m")).times) == 6
    with pytest.raises(InputError, match="convert them to one unit"):
        read(*parts("m", "cm"))


@pytest.mark.parametrize("code", ["-5.5", "8.888", "0.000"])
def test_a_declared_code_is_a_gap_even_among_other_codes(read, code):
    values = np.linspace(1, 3, 25).round(3).tolist()
    first = "# NULL VALUE -99.9999\n" + days(2000, [*values, -99.9999])
    found = read(first, f"# NULL VALUE {code}\n" + days(2001, [*values, code, 9999.0]))
    [column] = found.columns.values()
    assert sorted(column[~np.isnan(column)]) == sorted(values * 2)


def test_a_declared_code_that_looks_like_any_value_gets_a_warning(read):
    found = read("# NULL VALUE 2.0\n" + days(2000, np.linspace(1, 3, 21).round(3)))
    assert any("--missing=2" in warning for warning in found.warnings)


def test_joined_files_may_change_the_order_of_their_columns_and_change_it_back(read):
    parts = [
        f"Date,{names}\n" + days(2000 + n, [row] * 3)
        for n, (names, row) in enumerate([("a,b", "1,2"), ("b,a", "2,1"), ("a,b", "1,2")])
    ]
    assert read("".join(parts)).columns["b"].tolist() == [2] * 9


@pytest.mark.parametrize("order", ["%d %m %Y", "%m %d %Y"])
@pytest.mark.parametrize("time", [(), ("2", "3", "4")])
def test_the_year_may_come_last(read, order, time):
    dates = pd.date_range("1964-10-01", periods=100)
    np.testing.assert_equal(
        read("".join(f"8014 {date:{order}} 0.16\n" for date in dates), time=time).times, dates.values
    )


def test_a_padded_time_of_day_is_no_measurement(read):
    found = read('Title: "X.csv"\n8438,PST,LEVEL\n20000101,0000,1.5\n20000101,0100,m\n20000102,0200,2.5\n')
    np.testing.assert_equal([*found.columns.values()], [[1.5, NAN, 2.5]])
    assert found.times[-1] == np.datetime64("2000-01-02T02:00")


def test_json_may_alternate_dates_and_values_or_have_lists_of_notes(read):
    rows = [{"value": 1.5 + n, "dateTime": f"2022-01-0{n + 1}"} for n in range(3)]
    notes = [{"value": "a", "title": "b"}] * 2
    for document in {"notes": notes, "series": rows}, {"stream": [x for row in rows for x in reversed(row.values())]}:
        np.testing.assert_equal([*read(json.dumps(document)).columns.values()], [[1.5, 2.5, 3.5]])


COLUMNS_BY_NUMBER = """\
# Column 1 Date
# Column 2 Stage
# Column 3 Stage QC flag
# Column 4 Use flag (1 = use, 0 = do not use)
"""


@pytest.mark.parametrize("title", ["QC flags", "Quality-control flags:", "Meaning of the flags", "Stage flags"])
def test_a_legend_is_of_the_column_that_its_title_describes(read, title):
    top = COLUMNS_BY_NUMBER
    legend = f"# {title}\n# 0 - no quality control\n# 6 - good\n# 7 - spike\n"
    record = read(top + legend + "2020-01-01 1.5 6 1\n2020-01-02 2.5 7 1\n2020-01-03 3.5 6 0\n2020-01-04 4.5 0 1\n")
    np.testing.assert_equal(record.column("2"), [1.5, NAN, NAN, 4.5])
    assert "does not say" not in " ".join(record.warnings)


def test_columns_of_one_kind_share_a_legend(read):
    top = "# Quality flags: 0 = good, 1 = bad\ndate,hs,hs_qc,tp,tp_qc,use\n"
    record = read(top + "2020-01-01,1.5,1,7,0,1\n2020-01-02,2.5,0,8,1,1\n")
    np.testing.assert_equal([record.column("hs"), record.column("tp")], [[NAN, 2.5], [7, NAN]])


def test_unknown_flags_do_not_claim_to_keep_what_other_flags_leave_out(read):
    top = COLUMNS_BY_NUMBER
    said = " ".join(read(top + "2020-01-01 1.5 6 1\n2020-01-02 2.5 7 0\n").warnings)
    assert "left out 1 of the values" in said
    assert "column3 mean (6 in 1, 7 in 1 rows), so no value is left out for them" in said
