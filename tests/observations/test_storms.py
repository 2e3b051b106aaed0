import numpy as np
import pytest

from mlmf_hpc.observations.storms import block_maxima, observed_years, paired_maxima, storm_peaks


def hours(numbers):
    return np.datetime64("2001-01-01", "s") + np.asarray(numbers) * 3600


def test_a_year_with_too_little_data_is_dropped_and_named():
    values = np.arange(3 * 8760 + 100.0)
    values[9000:12000] = np.nan
    maxima = block_maxima(hours(range(len(values))), values, "year")
    assert (maxima.values.tolist(), maxima.dropped) == ([8759, 3 * 8760 - 1], ["2002", "2004"])
    assert str(maxima.times[0]) == "2001-12-31T23:00:00"


def test_monthly_values_cover_their_months():
    times, values = np.arange("2001-01", "2003-07", dtype="datetime64[M]"), np.arange(30.0)
    assert block_maxima(times, values, "year").values.tolist() == [11, 23]
    assert block_maxima(times, values, "month").dropped == []


def test_annual_maxima_are_kept_whatever_their_dates():
    times = np.array(["2001-12-20", "2002-11-03", "2003-02-01", "2005-10-01"], dtype="datetime64[s]")
    maxima = block_maxima(times, np.arange(4.0), "year")
    assert (maxima.values.tolist(), maxima.dropped) == ([0, 1, 2, 3], ["2004"])


def test_exceedances_at_most_the_gap_apart_are_one_storm():
    peaks = storm_peaks(hours(range(9)), np.array([2, np.nan, 4, 1, 1, 3, 3, 0, 0]), 1, 2 * 3600)
    assert (peaks.values.tolist(), peaks.times.tolist()) == ([4, 3], hours([2, 5]).tolist())
    assert len(storm_peaks(hours(range(3)), np.zeros(3), 1, 3600).times) == 0


def test_pairs_include_the_ends_of_the_window():
    paired = paired_maxima(hours([2, 20]), hours(range(6)), np.array([9, 1, np.nan, 2, 8, 7]), 3600)
    np.testing.assert_equal(paired, [2, np.nan])


def test_observed_time_leaves_out_gaps_and_follows_the_sampling_interval():
    times = hours([*range(0, 3000, 3), *range(3000, 4000), *range(9000, 9500)])
    assert observed_years(times, np.ones(len(times))) * 8766 == pytest.approx(4500, abs=3)
    assert observed_years(times, np.full(len(times), np.nan)) == 0


@pytest.mark.parametrize("count", [20, 200])
@pytest.mark.parametrize("season", [1, 0.4])
def test_a_list_of_storms_stands_for_the_time_from_its_first_to_its_last(count, season):
    rng, years = np.random.default_rng(0), count // 5
    for _ in range(100):
        times = hours(np.sort(8766 * (rng.integers(years, size=count) + season * rng.random(count))).astype(int))
        assert observed_years(times, np.ones(count)) == pytest.approx(np.ptp(times).astype(int) / 8766 / 3600, rel=0.06)


@pytest.mark.parametrize("kept", [1, 0.7, 0.3])
def test_a_long_gap_is_left_out_though_other_values_are_missing_at_random(kept):
    steps = np.r_[0:20_000, 60_000:80_000]
    times = hours(steps[np.random.default_rng(0).random(len(steps)) < kept])
    assert len(times) - 1 <= observed_years(times, np.ones(len(times))) * 8766 <= 40_001


@pytest.mark.parametrize("month", range(1, 13))
def test_a_year_may_start_in_any_month(month):
    days = np.arange("1967-01-01", "1973-01-01", dtype="datetime64[D]")
    maxima = block_maxima(days, np.arange(len(days)), "year", least_coverage=1, year_start=month)
    years = range(1968, 1974 if month == 1 else 1973)
    last_days = [np.datetime64(f"{year}-{month:02}-01") - 1 for year in years]
    np.testing.assert_array_equal(maxima.times, last_days)
    assert maxima.dropped == ([] if month == 1 else ["1966/67", "1972/73"])
