"""Reading a long record, beside pandas told the layout."""

import time

import numpy as np
import pandas as pd
import pytest

from mlmf_hpc.observations.reader import read_record

pytestmark = pytest.mark.benchmark

ROWS = 1_000_000


@pytest.mark.parametrize("day_first", [False, True])
def test_a_million_rows_take_at_most_ten_times_as_long_as_plain_read_csv(tmp_path, day_first):
    times = np.datetime64("2000-01-01", "s") + 600 * np.arange(ROWS)
    values = np.random.default_rng(0).gamma(2, size=(ROWS, 2)).round(3)
    stamps = np.datetime_as_string(times).tolist()
    if day_first:
        stamps = [f"{t[8:10]}/{t[5:7]}/{t[:4]} {t[11:16]}" for t in stamps]
    path = tmp_path / "long.csv"
    path.write_text(
        "time,hs,tz\n" + "".join(f"{t},{a},{b}\n" for t, (a, b) in zip(stamps, values.tolist(), strict=True))
    )
    began = time.process_time()
    pd.read_csv(path)
    between = time.process_time()
    record = read_record(path)
    baseline, ours = between - began, time.process_time() - between
    print(f"\nread_csv {baseline:.2f} s, read_record {ours:.2f} s: {ours / baseline:.1f} times as long")
    assert np.array_equal(record.times, times)
    assert np.array_equal(record.column("tz"), values[:, 1])
    assert ours <= 10 * baseline
