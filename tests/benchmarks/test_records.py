"""Reading a long record, beside pandas told the layout."""

import time
import tracemalloc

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


@pytest.mark.parametrize("files", [1, 20])
def test_ten_times_the_rows_take_at_most_twelve_times_the_time_and_memory(tmp_path, files):
    found = []
    for rows in ROWS // 10, ROWS:
        stamps = np.datetime_as_string(np.datetime64("2000-01-01", "s") + 600 * np.arange(rows)).tolist()
        values = np.random.default_rng(0).gamma(2, size=rows).round(3).tolist()
        lines = [
            f"{t.replace('T', ' ')} {v}{'M' * (v > 9)} {1 + 3 * (v < 0.1)}\n"
            for t, v in zip(stamps, values, strict=True)
        ]
        for part, own in enumerate(np.array_split(np.array(lines, object), files)):
            (tmp_path / f"{rows}-{part}.txt").write_text("Site: Ash\nDepth: 12\ndate time hs hs_qc\n" + "".join(own))
        began = time.process_time()
        assert read_record(tmp_path / f"{rows}-*.txt").rows == rows
        seconds = time.process_time() - began
        tracemalloc.start()
        read_record(tmp_path / f"{rows}-*.txt")
        found.append((seconds, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    ratios = np.divide(*found[::-1])
    print(f"\n{files} files: {ratios[0]:.1f} times the time, and {ratios[1]:.1f} times the memory")
    assert ratios.max() <= 12
