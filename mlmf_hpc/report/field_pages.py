"""What the report says and shows of each field, for a reader who has not seen the campaign."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from mlmf_hpc.analysis.maps import Maps
from mlmf_hpc.analysis.result import Result
from mlmf_hpc.analysis.statistics import MOST_LEFT_OUT, Request, Statistics
from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.fields.grid import Grid, GridError
from mlmf_hpc.report import map_plots
from mlmf_hpc.report.drawing import Plot, label

# Water deeper than this, in metres, counts as flooding unless the campaign or the user names a depth. It is the usual
# limit of flood maps.
FLOODING = 0.1
# Mean depths under a centimetre are left clear.
LEAST_DEPTH = 0.01
# Judgements that keep the report under 10 MB: pictures of maps in all, of one kind for a field, and fields drawn.
MAX_MAPS, MAX_OF_A_KIND, MAX_FIELDS = 12, 3, 12
USUAL_PERIOD, USUAL_QUANTILE = 100.0, 0.9
_LARGE_AREA = 1e5  # m², from which an area reads better in km²
_KEPT = (
    "mean",
    "mean_low",
    "mean_high",
    "standard_error",
    "exceedance",
    "exceedance_high",
    "exceedance_standard_error",
    "quantile",
    "return_level",
)


@dataclass
class FieldPages:
    sentences: list[str] = field(default_factory=list)
    plots: list[Plot] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _units(units: str | None) -> str:
    return f" {units}" if units else ""


def _rounded(value: float) -> str:
    """To three digits, in words where it is large."""
    for size, word in (1e9, " billion"), (1e6, " million"):
        if abs(value) >= size:
            return f"{value / size:.3g}{word}"
    return f"{float(f'{value:.3g}'):,.10g}"


def _with_interval(value: float | None, ends: tuple[float, float] | None, units: str | None) -> str:
    if units == "m²" and abs(value or 0) >= _LARGE_AREA:
        return _with_interval((value or 0) / 1e6, ends and (ends[0] / 1e6, ends[1] / 1e6), "km²")
    is_exact = not ends or ends[0] == ends[1]
    interval = "" if is_exact or not ends else f" (95% interval {_rounded(ends[0])} to {_rounded(ends[1])})"
    return f"{_rounded(value or 0)}{_units(units)}{interval}"


def _how_often(rate: float) -> str:
    if rate > 1:
        return f"a year has {_rounded(rate)} events"
    return "there is one event " + ("a year" if rate == 1 else f"in {_rounded(1 / rate)} years")


def pages(statistics: Statistics, result: Result, request: Request) -> FieldPages:
    study = statistics.study
    found = FieldPages()
    outputs = study.campaign.fields[:MAX_FIELDS]
    each = MAX_MAPS // max(sum(study.runs.fields[output.name].grid.is_map for output in outputs), 1)
    with_water = {}
    for number, output in enumerate(outputs, 1):
        name = f"field-{number}"
        maps = _maps(statistics, output, request)
        if not maps.grid.is_map:
            found.plots.append(map_plots.series(name, maps.grid, maps.whole(), output.name, output.units))
            continue
        drawing = _Drawing(maps, study.campaign)
        if study.runs.left_out <= MOST_LEFT_OUT:  # Otherwise the runs say nothing of ordinary events.
            found.sentences += drawing.sentences(bool(study.campaign.target.every_row))
        with_water[output.name] = drawing.has_open_water
        found.plots += [plot for _, plot in zip(range(each), drawing.plots(name), strict=False)]
        found.warnings += maps.warnings() if request.quantiles or request.return_periods else []
    found.sentences += _totals(statistics, result, with_water)
    if len(outputs) < len(study.campaign.fields):
        found.sentences.append(f"Only the first {MAX_FIELDS} fields are drawn; `mlmf maps` writes them all.")
    return found


def of_one_sample(statistics: Statistics) -> FieldPages:
    outputs = statistics.study.campaign.fields[:MAX_FIELDS]
    plots = [_values(statistics, output, f"field-{number}") for number, output in enumerate(outputs, 1)]
    return FieldPages(["This is one sample, so it shows nothing of other events."], plots)


def _values(statistics: Statistics, output: Output, name: str) -> Plot:
    """The field of the only sample."""
    maps = Maps(statistics.study.field(output.name, statistics.lengths), Request(), 1, only_values=True)
    values = maps.flat(["mean"])["mean"]
    if not maps.grid.is_map:
        return map_plots.one_series(name, maps.grid, values, output.name, output.units)
    is_depth = _is_depth(output, maps.grid)
    classes = map_plots.classes_of(values, LEAST_DEPTH if is_depth else None)
    sheet = map_plots.Sheet(maps.grid, np.zeros(maps.grid.size, bool))
    figure = sheet.draw(values, classes, "Blues" if is_depth else "viridis", label(output.name, output.units))
    return Plot(name, output.name, "In the one sample that was run.", figure, True)


def main_plot(statistics: Statistics, name: str, request: Request) -> Plot:
    campaign = statistics.study.campaign
    if not statistics.study.has_statistics:
        return _values(statistics, campaign.outputs[campaign.output_names.index(name)], name)
    maps = _maps(statistics, output := campaign.outputs[campaign.output_names.index(name)], request)
    if maps.grid.is_map:
        return next(_Drawing(maps, campaign).plots(name))
    return map_plots.series(name, maps.grid, maps.whole(), name, output.units)


def _is_depth(output: Output, grid: Grid) -> bool:
    return grid.holds_levels or (output.lower == 0 and output.units in ("m", None) and "depth" in output.name.lower())


def _maps(statistics: Statistics, output: Output, request: Request) -> Maps:
    study = statistics.study
    own = study.field(output.name, statistics.lengths)
    grid = study.runs.fields[output.name].grid
    request = (
        _completed(request, statistics, output.name, _is_depth(output, grid)) if grid.is_map else Request([0.05, 0.95])
    )
    return Maps(own, request, study.campaign.rate, statistics.weighting)


def _completed(request: Request, statistics: Statistics, name: str, is_depth: bool) -> Request:
    """What was asked for, and otherwise what a flood study usually shows."""
    campaign = statistics.study.campaign
    of_target = statistics.study.threshold_of(name)
    of_areas = [total.above for total in campaign.outputs if total.of == name and total.total == "area" and total.above]
    usual = [of_target] if of_target is not None else of_areas[:1] or [FLOODING] * is_depth
    periods = request.return_periods or [USUAL_PERIOD] * (campaign.has_rates and USUAL_PERIOD * campaign.rate > 1)
    asked = request.quantiles or [USUAL_QUANTILE], request.exceed or usual, periods
    return Request(*(list(values)[:MAX_OF_A_KIND] for values in asked))


def _totals(statistics: Statistics, result: Result, with_water: Mapping[str, bool]) -> Iterator[str]:
    for total in [output for output in statistics.study.campaign.outputs if output.of][:MAX_FIELDS]:
        own = result.outputs[total.name]
        stored = statistics.study.runs.fields[str(total.of)]
        above = (
            f" with {total.of} above {total.above:g}{_units(stored.output.units)}" if total.above is not None else ""
        )
        named = f" ({total.name})" * (total.name != total.total)
        mean = _with_interval(own.mean, own.ci95, stored.units_of(total))
        water = ", including open water" * (total.total != "damage" and with_water.get(str(total.of), False))
        what = f"{total.total}{above}{named}" if total.total else f"{total.of} at {total.name}"
        sentence = f"In one event, the mean {what} is {mean}{water * bool(total.total)}."
        if own.per_year:
            sentence += (
                f" The expected annual damage is {_with_interval(own.per_year.value, own.per_year.ci95, own.units)}."
            )
        yield sentence


class _Drawing:
    def __init__(self, maps: Maps, campaign: Campaign) -> None:
        is_depth = _is_depth(maps.output, maps.grid)
        rate = campaign.rate if campaign.has_rates else None
        self._maps = maps
        self._is_depth = is_depth
        self._rate = rate
        grid = maps.grid
        self._name = maps.output.name
        self._units = maps.output.units
        self._layers = maps.flat(_KEPT)
        self._water = np.zeros(grid.size, bool)
        if is_depth and grid.bed is not None and maps.thresholds:
            # Low polders lie below the datum too, so the sea is told by being wet in every event, or left out.
            self._water = (grid.bed < 0) & ~(self._layers["exceedance"][0] < 1 - 1e-6)
        self._sheet = map_plots.Sheet(grid, self._water)

    @property
    def has_open_water(self) -> bool:
        """Whether the field has values there, which its area and volume then include."""
        return bool(np.isfinite(self._layers["mean"][self._water]).any())

    def _land(self, values: Array) -> Array:
        return np.where(self._water, np.nan, values)

    def sentences(self, is_exact: bool) -> list[str]:
        mean = self._land(self._layers["mean"])
        error = self._layers["standard_error"]
        if not np.isfinite(mean).any():
            return []
        if (error > 0).any():
            typical = float(np.sqrt(np.mean(np.square(error[error > 0], dtype=float))))
            known = f", and its standard error is typically {typical:.2g}{_units(self._units)}."
        elif is_exact:
            known = ", and it has no sampling error."
        else:
            known = ". It was the same in every run, which does not rule out a rarer event in which it differs."
        low = _rounded(np.nanmin(mean))
        high = _rounded(np.nanmax(mean))
        span = f"is {low}" if low == high else f"ranges from {low} to {high}"
        where = "land" if self._water.any() else "map"
        found = [f"The mean of {self._name} {span}{_units(self._units)} over the {where}{known}"]
        return self._flooded_land() + found if self._is_depth else found

    def _flooded_land(self) -> list[str]:
        try:
            areas = self._maps.grid.areas(np.arange(self._maps.grid.size))
        except GridError:
            return []
        chances = self._land(self._layers["exceedance"][0])
        land, likely, possible = (areas[chances >= least].sum() for least in (0, 0.5, 0.01))
        unseen = self._land(self._layers["exceedance_high"][0])[chances == 0]
        doubt = float(unseen.min()) if len(unseen) else 0.0
        size, unit = (1, "cells") if self._maps.grid.is_bare else (1e6, "km²") if land > 1e6 else (1e4, "hectares")
        return [
            f"Of the {_rounded(land / size)} {unit} of {'land' if self._water.any() else 'the map'}, "
            f"{_rounded(likely / size)} {unit} flood deeper than {self._maps.thresholds[0]:g}{_units(self._units)} in "
            f"at least half of the events, and {_rounded(possible / size)} {unit} in at least one event in a hundred."
            + f" Where the map shows no flooding, the runs cannot rule out a chance of {100 * doubt:.2g}%."
            * (doubt > 0)
            + (f" On average, {_how_often(self._rate)}." if self._rate else "")
        ]

    def _plot(
        self, name: str, title: str, caption: str, values: Array, colours: str, legend: str, least: float | None
    ) -> Plot:
        classes = map_plots.classes_of(self._land(values), least)
        return Plot(name, title, caption + self._system(), self._sheet.draw(values, classes, colours, legend), True)

    def _system(self) -> str:
        return f" Coordinates: {self._sheet.system}." if self._sheet.system else ""

    def _error(self, name: str, title: str, values: Array, legend: str) -> Iterator[Plot]:
        if (values > 0).any():
            caption = (
                "This understates the doubt where the runs seldom differed, such as at the edge of a flood. "
                "`mlmf maps` writes each cell's 95% interval, which allows for that."
            )
            least = 10.0 ** round(float(np.log10(np.quantile(values[values > 0], 0.99) / 50)))
            yield self._plot(name, title, caption, values, "RdPu", legend, least)

    def plots(self, name: str) -> Iterator[Plot]:
        """The most important first."""
        maps = self._maps
        layers = self._layers
        least = LEAST_DEPTH if self._is_depth else None
        colours = "Blues" if self._is_depth else "viridis"
        legend = label(self._name, self._units)
        for i, threshold in enumerate(maps.thresholds):
            what = "flooding deeper than" if self._is_depth else f"{self._name} above"
            ticks = [f"{100 * chance:g}%" for chance in map_plots.CHANCES]
            figure = self._sheet.draw(
                layers["exceedance"][i], map_plots.CHANCES, "YlOrRd", "Chance in one event", ticks
            )
            caption = f"Where there is no colour, the estimated chance is under {ticks[0]}.{self._system()}"
            yield Plot(
                f"{name}-chance-{i + 1}", f"Chance of {what} {threshold:g}{_units(self._units)}", caption, figure, True
            )
        caption = (
            "Over all events" + ", also those in which a place stays dry." * self._is_depth + "." * (not self._is_depth)
        )
        yield self._plot(f"{name}-mean", f"Mean {self._name}", caption, layers["mean"], colours, legend, least)
        extremes = [
            *(
                (
                    f"{period:,.10g}-year {self._name}",
                    f"Exceeded once in {period:,.10g} years on average",
                    layers["return_level"][i],
                )
                for i, period in enumerate(maps.periods)
            ),
            *(
                (
                    f"{100 * p:.10g}% quantile of {self._name}",
                    f"Exceeded in {100 * (1 - p):.4g}% of events",
                    layers["quantile"][i],
                )
                for i, p in enumerate(maps.probabilities)
            ),
        ]
        for i, (title, caption, values) in enumerate(extremes, 1):
            if np.isfinite(values).any():
                caption += ", for each place by itself. No single event need look like this."
                yield self._plot(f"{name}-extreme-{i}", title, caption, values, colours, legend, least)
        title = f"Standard error of the mean {self._name}"
        yield from self._error(f"{name}-error", title, layers["standard_error"], label("Standard error", self._units))
        if maps.thresholds:
            title = f"Standard error of the chance of exceeding {maps.thresholds[0]:g}{_units(self._units)}"
            errors = 100 * layers["exceedance_standard_error"][0]
            yield from self._error(f"{name}-chance-error", title, errors, "Percentage points")
