"""A known series, written in a random one of the layouts that agencies use."""

import numpy as np
import pandas as pd

PREAMBLES = [
    [],
    ["Station: Ash Mill", "Latitude: 52.25", "Start: 2001-01-01"],
    ["# SITE Ash Mill", "# NULL VALUE -99.99", "#", "# 1 - good value", "# 5 - absent value"],
    ["station{s}id{s}99901", "station{s}name{s}Ash", "data{s}first{s}1975-10-01", "data{s}last{s}1975-10-12"],
    ["[Details]", "Year Type{s}Water Year{s}Oct", "[End]", "[Values]"],
    ["Zero of the gauge:", "  from:{s}height", "  01.01.1980{s}311.2", "  15.06.1999{s}310.9", "Unit:{s}m", "Values:"],
    ["level = height in m", "code = kind (0=none, 1=few, 2=some, 3=many)", ""],
]
# The names of the columns, and their formats.
TIMES = [
    (["time"], ["%Y-%m-%dT%H:%M"]),
    (["date", "time"], ["%Y/%m/%d", "%H:%M:%S"]),
    (["Datum", "Zeit"], ["%d.%m.%Y", "%H:%M"]),
    (["date", "time"], ["%d-%b-%Y", "%H:%M"]),
    (["year", "month", "day", "hour"], ["%Y", "%m", "%d", "%H"]),
    (["time"], ["%Y%m%d%H%M"]),
]


def written(rng):
    """The text, the times, the values, and the number of their column."""

    def pick(choices):
        return choices[rng.integers(len(choices))]

    count, separator, (names, formats) = rng.integers(8, 40), pick([",", ";", "\t", "  "]), pick(TIMES)
    times = pd.date_range(pd.Timestamp(int(rng.integers(1900, 2020)), 12, 28), periods=count, freq=pick(["h", "7h"]))
    values, gap = rng.uniform(0.5, 8, count).round(2), pick(["-99.99", "-9999", "NaN", "3.21M", "Lücke"])
    values[1:][rng.random(count - 1) < 0.15] = np.nan
    mark = "," if separator == ";" and rng.random() < 0.5 else "."
    before, after = pick([[], [], ["0042"], ["Ash"]]), pick([[], ["A"], ["12"]])
    rows = [
        separator.join(
            [*before, *map(time.strftime, formats), (gap if np.isnan(v) else f"{v:.2f}").replace(".", mark), *after]
        )
        for time, v in zip(times, values, strict=True)
    ]
    header = separator.join([*["id"] * len(before), *names, "level", *["kind"] * len(after)])
    above = [line.format(s=separator) for line in pick(PREAMBLES)] + pick([[], [header], [header, ""], [f"# {header}"]])
    cut = pick([0, 0, count // 2])
    lines = [*above, *rows[:cut], *above * bool(cut), *rows[cut:], *pick([[], ["[END]"], ["", "Data by the agency"]])]
    return "\n".join(lines) + "\n", times.to_numpy().astype("M8[s]"), values, len(before) + len(names) + 1
