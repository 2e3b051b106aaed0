"""Agencies' files, against values found with pandas."""

import pytest

from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.observations.reader import read_record
from mlmf_hpc.observations.storms import block_maxima, observed_years, storm_peaks

ECBENCH, HOEK = "ecbench_A_1996-2000.txt", "rws_hoekvanholland_1976-1994.dia"
LONG, MAY = "rws_scheveningen_long.csv", ("2020-05-07T00:00", "2020-05-07T23:50")
CHECKS = [
    (
        ECBENCH,
        "significant wave height",
        "",
        (42293, 42293, 0.0981, 7.0273, 0.964092),
        ("1996-01-01T00", "2000-12-31T23"),
    ),
    (ECBENCH, "zero-up-crossing period", "", (42293, 42293, 2.7949, 13.0211, 5.506708), ("", "")),
    ("ndbc_46097_201908.txt", "WVHT", "", (4464, 744, 0.44, 3.31, 1.194772), ("2019-08-01T00:00", "2019-08-31T23:50")),
    ("ndbc_46097_201908.txt", "DPD", "", (4464, 744, 4.7, 18.2, 9.923522), ("", "")),
    ("ndbc_46097_realtime.txt", "WVHT", "", (2000, 666, 1, 3.9, 2.154805), ("2019-03-19T11:30", "2019-04-02T13:50")),
    (
        "coops_8729108_6min.csv",
        "Water Level",
        "",
        (725, 724, 1.621, 6.647, 2.982323),
        ("2018-10-09", "2018-10-12T00:24"),
    ),
    ("coops_8418150_monthly.csv", "Highest", "", (1272, 1240, 1.526, 2.8, 1.982331), ("1912-01", "2017-12")),
    (LONG, "NUMERIEKEWAARDE", "GROOTHEID_CODE=WATHTE", (144, 144, -91, 120, -10.1875), MAY),
    (LONG, "NUMERIEKEWAARDE", "GROOTHEID_CODE=WATHTBRKD", (144, 144, -84, 129, -3.229167), MAY),
    ("rws_scheveningen_short.csv", "Meting", "", (144, 144, -91, 120, -9.972222), MAY),
    (LONG, "NUMERIEKEWAARDE WATHTBRKD", "", (144, 144, -84, 129, -3.229167), MAY),
    ("usgs_01594440_peaks.rdb", "peak_va", "", (20, 20, 1510, 16800, 7216), ("2000-03-22", "2018-12-16")),
    ("dfo_halifax_2003.csv", "SLEV", "", (6667, 6667, 0, 2.84, 0.986745), ("2003-01-01T05", "2003-10-08T11")),
    ("qld_mooloolaba_2019q1.csv", "Hs", "", (4320, 4302, 0.563, 4.217, 1.412297), ("2019-01-01", "2019-03-31T23:30")),
    (HOEK, "WATHTE", "", (166560, 166560, -177, 294, 5.96184), ("1976-01-01T00", "1994-12-31T23")),
]


@pytest.mark.parametrize(("file", "name", "where", "expected", "span"), CHECKS)
def test_reading_checks(reference, file, name, where, expected, span):
    options = ReadOptions(where=tuple(where.split()))
    document = read_record(reference / "data" / file, options).to_dict()
    column = next(column for key, column in document["columns"].items() if key.startswith(name))
    found = document["rows"], *(column[key] for key in ("valid", "min", "max", "mean"))
    assert found == pytest.approx(expected, abs=1e-6)
    assert (document["start"][: len(span[0])], document["end"][: len(span[1])]) == span


def test_99_is_a_direction_but_not_a_period(reference):
    record = read_record(reference / "data/ndbc_46097_201908.txt")
    assert ((record.column("WDIR") == 99).sum(), record.to_dict()["columns"]["APD"]["valid"]) == (6, 0)


def test_storms_agree_with_evd(reference):
    record = read_record(reference / "data" / ECBENCH)
    heights = record.column("significant wave height")
    # evd ends a storm after 48 calm hours, which puts the next exceedance 49 hours on.
    peaks = storm_peaks(record.times, heights, 3.0, 49 * 3600)
    assert (len(peaks.values), peaks.values.mean()) == pytest.approx((67, 4.197379))
    assert observed_years(record.times, heights) == pytest.approx(42293 / 8766, rel=1e-3)
    assert len(block_maxima(record.times, heights, "year").values) == 5
