import datetime

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlmf_hpc.errors import InputError
from mlmf_hpc.observations.formats import delimited
from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.observations.reader import read_record

NAN = np.nan
TIMES = ["2020-01-13T00:00:00", "2020-01-13T18:30:00"]
DIA = "[IDT;*DIF*;A]\n[W3H]\nPAR;hs;Height\nEHD;I;cm\n[RKS]\nTYD;20200113;0000;20200113;0200;60;min\n[WRD]\n"


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        path = tmp_path / "record.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_record(path, ReadOptions(**options))

    return run


def column_of(*cells):
    return "n;hs\n" + "".join(f"{n};{cell}\n" for n, cell in enumerate(cells))


@pytest.mark.parametrize(
    "text",
    [
        "Station,Pier\nLatitude,52.1\n\ntime,hs\nUTC,m\n2020-01-13,1.5\n2020-01-13T18:30,2.25\nMean,1.875\n",
        "# a, b\ntime\ths\n16d\t8n\n2020-01-13 00:00\t1.5\n# serviced\n2020-01-13 18:30\t2.25\n",
        "#YY MM DD hh mm hs\n#yr mo dy hr mn m\n2020 01 13 18 30 2.25\n2020 01 13 00 00  1.5\n",
        "time  hs (m)\n------ ---\n2020-01-13 00:00 1,5\n2020-01-13 18:30 2,25\n",
        "sep=;\nTijd;Datum;hs;\n0:00;13-1-2020;1,5;\n18:30;13-1-2020;2,25;\n;;;\n",
        'time,hs,note\n"1/13/2020 12:00 AM","1,5","two\nlines"\n"1/13/2020 6:30 PM","2,25",\n',
        "date,time,hs\n20200113,0,1.5\ndate,time,hs\n20200113,1830,2.25\n",
        "year,doy,hour,minute,hs\n2020,12,24,0,1.5\n2020,13,18,30,2.25\n",
        "time|hs\n2020-01-13T01:00+01:00|1.5\n2020-01-13T18:30Z|2.25\n",
        "time,hs\n13 Jan 2020,1.5\n13-JAN-2020 18:30,2.25\n13-JAN-2020 18:30,2.25\n",
        "52.1,4.3\ntime,hs\n2020-01-13,1.5\n2020-01-13 18:30,2.25\n",
        "time\xa0hs\n2020-01-13T00:00\xa01.5\n2020-01-13T18:30 2.25\n",
        "date,time,AM/PM,hs\n2020-01-13,12:00,AM,1.5\n2020-01-13,06:30,PM,2.25\n",
        "date time hs\n2020/01/13 12:00 a.m. 1.5\n2020/01/13 6:30 p.m. 2.25\n",
        "date,time (h),hs\n2020-01-13,0.00,1.5\n2020-01-13,18.50,2.25\n",
        "date;time;hs\n2020-01-13;0;1,5\n2020-01-13;18,5;2,25\n",
        "date,time,hs\n2020-01-13,0.00,1.5\n2020-01-13,18.30,2.25\n",
        "time,hs\n202001130000,15e-1\n202001131830,+2.25\n",
    ],
)
def test_one_record_in_many_layouts_reads_alike(read, text):
    record = read(text)
    assert (record.times.astype(str).tolist(), record.column("HS").tolist()) == (TIMES, [1.5, 2.25])


@pytest.mark.parametrize(
    ("text", "said", "options"),
    [
        ("t,hs\n01/02/2020,1.5\n01/03/2020,2.25\n", "line 2.*--date-order dmy", {"date_order": "mdy"}),
        ("t,hs\n13/01/20,1.5\n14/01/20,2.25\n", "--date-order ymd", {"date_order": "dmy"}),
        ("t,id,hs\n2020-01,a,1.5\n2020-02,a,2.25\n2020-01,b,7\n2020-02,b,8\n", "--where id=a", {"where": ("id=a",)}),
        ("t,hs\n2020-01,7\n2020-01,1.5\n2020-02,2.25\n", "line 3.*--duplicates", {"duplicates": "last"}),
        ("n\ths\n1\t1,500\n2\t2,250\n", "line 2.*--decimal", {"decimal": "comma"}),
        ("1,5\n2,25\n", "--decimal comma", {"decimal": "comma", "names": ("hs",)}),
        ("hs,b\n1.5,1\n2.25,x\n", "line 3.*--missing", {"missing": ("x",)}),
        ("hs,b\n1.5,1\n2.25,x\n", "line 3.*--ignore", {"ignore": ("b",)}),
        ("n,hs\n1,1.5\n2,2.25\n3,2,5\n", "line 4.*--last-line", {"last_line": 3}),
        ("n,hs\nx,7\n1,1.5\n2,2.25\n", "line 2", {"first_line": 3, "header_line": 1}),
        ("t,hs\n2020-02-30,1.5\n2020-03-01,2.25\n", "line 2.*--time", {"time": ("none",)}),
        ("#wave period hs\n#s m\n7 1.5\n8 2.25\n", "line 1.*--names", {"names": ("tp", "hs")}),
        ("a hs\n1 2 1.5\n1 3 2.25\n", "line 1.*--names", {"names": ("a", "b", "hs")}),
    ],
)
def test_a_doubtful_file_is_refused_with_the_option_that_reads_it(read, text, said, options):
    with pytest.raises(InputError, match=said):
        read(text)
    assert read(text, **options).column("hs").tolist() == [1.5, 2.25]


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        ("1578873600,1.5\n1578940200,2", {"time_format": "unix"}),
        ("43843,1.5\n43843.77083333,2", {"time_format": "excel"}),
        ("0,1.5\n18.5,2", {"time_format": "hours since 2020-01-13"}),
        ("2020/013 00h00,1.5\n2020/013 18h30,2", {"time_format": "%Y/%j %Hh%M"}),
    ],
)
def test_times_in_a_given_format(read, cells, options):
    assert read("t,hs\n" + cells, **options).times.astype(str).tolist() == TIMES


@pytest.mark.parametrize("day", ["2020-01-13", "43843"])
@pytest.mark.parametrize(
    ("names", "clocks"),
    [("time", ["0:00", "18:30"]), ("hour,minute", ["0,0", "18,30"]), ("time,ampm", ["12:00,AM", "6:30,PM"])],
)
def test_a_serial_date_takes_its_time_of_day_as_a_written_one_does(read, day, names, clocks):
    record = read(f"date,{names},hs\n{day},{clocks[0]},1.5\n{day},{clocks[1]},2.5\n")
    assert record.times.astype(str).tolist() == TIMES


@pytest.mark.parametrize(
    "code", ["9.999", "-777", "-7999", "99.00", "999", "-99.9", "-9999", "MM", "NA", "#N/A", "9.96921e36", ""]
)
def test_a_missing_code_is_applied_and_reported(read, code):
    record = read(column_of(code, 1.5, code, 2.5))
    np.testing.assert_equal(record.column("hs"), [NAN, 1.5, NAN, 2.5])
    assert record.warnings == [f"hs: {code or 'an empty cell'} read as missing in 2 rows"]


def test_a_code_among_the_real_values_is_kept(read):
    np.testing.assert_equal(read(column_of(10, 98, 99, 350, 999)).column("hs"), [10, 98, 99, 350, NAN])
    assert read(column_of(1, 2, 99), not_missing=("99",)).column("hs")[2] == 99
    near = read(column_of(1004.5, 1005.5, "999.0"))
    assert (near.column("hs")[2], "--missing=999" in near.warnings[0]) == (999, True)


def test_an_unknown_code_far_from_the_rest_is_kept_with_a_warning(read):
    ordinary = np.linspace(1, 2, 30).round(2)
    assert read(column_of(*ordinary)).warnings == []
    [warning] = read(column_of(-555, *ordinary)).warnings
    assert "--missing=-555" in warning


def test_values_with_a_flag_are_left_out_kept_or_asked_about(read):
    text = column_of(1.5, "1.7M", "-99.0N", "1.9M", "2.5E", 3.5, 4.5)
    record = read(text)
    np.testing.assert_equal(record.column("hs"), [1.5, NAN, NAN, NAN, 2.5, 3.5, 4.5])
    assert "hs: a value flagged M read as missing in 2 rows" in record.warnings
    np.testing.assert_equal(read(text, missing=("E",), not_missing=("M",)).column("hs")[1:5], [1.7, NAN, 1.9, NAN])
    with pytest.raises(InputError, match=r"line 3.*--missing Q,Z .* --not-missing Q,Z"):
        read(column_of(1.5, "1.7Q", "1.9Z"))


@pytest.mark.parametrize("separator", ["\t", ";", " "])
def test_hundreds_beside_a_point_and_three_digits_are_asked_about(read, separator):
    text = "n hs\n1 950\n2 1.025\n".replace(" ", separator)
    with pytest.raises(InputError, match="--decimal"):
        read(text)
    assert read(text, decimal="comma").column("hs").tolist() == [950, 1025]


@pytest.mark.parametrize("cells", [("1.234,5", "-2.000"), ("1,234.5", "−2,000"), ("1 234,5", "-2 000")])
def test_thousands_marks(read, cells):
    assert read(column_of(*cells)).column("hs").tolist() == [1234.5, -2000]


def test_columns_with_neither_name_nor_values_are_left_out(read):
    assert list(read(",,hs,tp\n,,1.5,\n,,2.5,\n").columns) == ["hs", "tp"]


def test_one_column_with_decimal_commas_is_not_two(read):
    assert read("sea level\n1,5\n2\n2,25\n").column("sea level").tolist() == [1.5, 2, 2.25]


def test_dia_takes_times_from_its_header_and_refuses_a_cut_file(read):
    record = read(DIA + "5/0:0/99:\n-7/0:\n")
    np.testing.assert_equal(record.column("hs"), [5, NAN, -7])
    assert str(record.times[-1]) == "2020-01-13T02:00:00"
    with pytest.raises(InputError, match="2 values where TYD promises 3"):
        read(DIA + "5/0:6/0:\n")


def test_a_workbook_with_two_tables_asks_which(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    for sheet in book.active, book.create_sheet("b"):
        for row in ["Title"], [], ["time", "hs"], *([datetime.datetime.fromisoformat(t), 1.234] for t in TIMES):
            sheet.append(row)
    book.save(path)
    with pytest.raises(InputError, match="--sheet"):
        read_record(path)
    record = read_record(path, ReadOptions(sheet="b"))
    assert (record.times.astype(str).tolist(), record.column("hs").tolist()) == (TIMES, [1.234, 1.234])


def test_limits_and_unknown_names(read, monkeypatch):
    with pytest.raises(InputError, match="did you mean hs"):
        read(column_of(1, 2)).column("hss")
    with pytest.raises(InputError, match=r"line 1.*limit"):
        read("1," * 40_000)
    monkeypatch.setattr(delimited, "MOST_LINES", 2)
    with pytest.raises(InputError, match="limit of 2 lines"):
        read(column_of(1, 2, 3))


@given(
    values=st.lists(st.none() | st.integers(-800, 800).map(lambda n: n / 100), max_size=20),
    start=st.datetimes(datetime.datetime(1850, 1, 1), datetime.datetime(2100, 1, 1)),
    separator=st.sampled_from([",", ";", "\t", "|", "  "]),
    comma=st.booleans(),
    written=st.sampled_from(["%Y-%m-%dT%H:%M:%S", "%d/%m/%Y %H:%M:%S", "%Y%m%d%H%M%S", "%d-%b-%Y %H:%M:%S"]),
    code=st.sampled_from(["99.00", "-9999", "NA", "MM"]),
    above=st.sampled_from([[], ["# Bouée 7, v2"], ["Station: Pier", "Depth: 12.5", ""]]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    direction=st.sampled_from([1, -1]),
)
def test_what_is_written_is_read_back(
    tmp_path_factory, values, start, separator, comma, written, code, above, end, encoding, direction
):
    values = [1.25, *values]
    times = [start.replace(microsecond=0) + datetime.timedelta(hours=7 * i) for i in range(len(values))]
    cells = [
        (code if v is None else f"{v:.2f}").replace(".", "," if comma and separator != "," else ".") for v in values
    ]
    rows = [time.strftime(written) + separator + cell for time, cell in zip(times, cells, strict=True)]
    path = tmp_path_factory.mktemp("trip") / "record.txt"
    path.write_bytes(end.join([*above, f"time{separator}höhe", *rows[::direction]]).encode(encoding))
    record = read_record(path, ReadOptions(date_order="dmy"))
    assert record.times.tolist() == times
    np.testing.assert_equal(record.column("höhe"), np.array(values, dtype=float))


PIECES = [
    *'\n\n\n,,;\t "#-.:\xa0\x0c',
    "1",
    "2.5",
    "1,5",
    "99",
    "2020",
    "2020-01-02",
    "1/2/20",
    "3:04",
    "year",
    "time",
    "NA",
]


@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join))
def test_any_text_gives_a_record_or_an_input_error(tmp_path_factory, text):
    path = tmp_path_factory.mktemp("any") / "record.txt"
    path.write_text(text, "utf-8")
    try:
        document = read_record(path).to_dict()
    except InputError:
        return
    assert document["rows"] > 0


@pytest.mark.parametrize(
    ("separator", "name"),
    [
        (",", "wind (m/s, gust)"),
        (",", "wind [m/s,10,gust]"),
        (",", "wind (at 10 m (mast), gust)"),
        (";", "wind (m/s; gust)"),
        ("|", "wind {a|b}"),
        (" ", "wind(m/s gust)"),
    ],
)
@pytest.mark.parametrize("mark", ["", "# "])
def test_a_separator_in_brackets_is_part_of_the_name(read, separator, name, mark):
    lines = [["date", name, "hs"], ["2020-01-13", "12", "1.5"], ["2020-01-14", "14", "2.5"]]
    record = read(mark + "\n".join(map(separator.join, lines)))
    assert {key: values.tolist() for key, values in record.columns.items()} == {name: [12, 14], "hs": [1.5, 2.5]}
    assert not record.warnings


def test_a_separator_in_brackets_is_part_of_the_unit(read):
    record = read("date,wind,hs\n(UTC),(m/s, gust),(m)\n2020-01-13,12,1.5\n2020-01-14,14,2.5\n")
    assert record.units == {"wind": "m/s, gust", "hs": "m"}


@pytest.mark.parametrize("header", ["place (x,y),hs", "x (m,y,hs"])
def test_brackets_do_not_join_names_that_the_rows_need(read, header):
    assert read(f"{header}\n10,20,1.5\n11,21,2.5\n").column("hs").tolist() == [1.5, 2.5]


def test_a_comma_in_brackets_does_not_show_that_commas_separate(read):
    text = "level (m, NAP)\n1,5\n2,25\n"
    with pytest.raises(InputError, match="--decimal comma"):
        read(text)
    assert read(text, decimal="comma").column("level (m, NAP)").tolist() == [1.5, 2.25]
