"""What the report says and shows of each field, for a reader who has not seen the campaign."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from mlmf_hpc.analysis.hazard import flooded_area
from mlmf_hpc.analysis.layers import ENDS
from mlmf_hpc.analysis.maps import Maps
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.result import Result
from mlmf_hpc.analysis.statistics import Statistics
from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.fields.grid import Grid, GridError
from mlmf_hpc.formatting import in_words
from mlmf_hpc.report import map_plots
from mlmf_hpc.report.drawing import Plot, label

# Water deeper than this, in metres, counts as flooding unless the campaign or the user names a depth. It is the usual
# limit of flood maps.
FLOODING = 0.1
# Mean depths under this, in metres, are left clear.
LEAST_DEPTH = 0.01
# Pictures of maps in all. Each takes under 600 kB, so the report stays under 10 MB.
MAX_MAPS = 12
# Thresholds, quantiles or return periods that are drawn for one field, so that one kind does not take every picture.
MAX_OF_A_KIND = 3
# Fields that are drawn: no more than MAX_MAPS, so that each has a picture.
MAX_FIELDS = 12
# Years. The return period that is drawn if none is asked for.
USUAL_PERIOD = 100.0
# The quantile that is drawn if none is asked for.
USUAL_QUANTILE = 0.9
_LARGE_AREA = 1e5  # m², from which an area reads better in km²
_SQUARE_KILOMETRE = 1e6  # m²
_HECTARE = 1e4  # m²
# The layers of a field's maps that the report uses.
_LAYERS = (
    "mean",
    "mean_low",
    "mean_high",
    "standard_error",
    "exceedance",
    "exceedance_high",
    "exceedance_standard_error",
    "quantile",
    "return_level",
    "return_level_low",
    "return_level_high",
)


@dataclass
class FieldPages:
    sentences: list[str] = field(default_factory=list)
    plots: list[Plot] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Shading:
    """How a map's values are coloured."""

    colours: str  # the name of a matplotlib colour map
    legend: str
    least: float | None  # lower values are left clear


def _units(units: str | None) -> str:
    return f" {units}" if units else ""


def _with_interval(value: float | None, ends: tuple[float, float] | None, units: str | None) -> str:
    value = value or 0
    scale = 1.0
    if units == "m²" and abs(value) >= _LARGE_AREA:
        scale = _SQUARE_KILOMETRE
        units = "km²"
    text = f"{in_words(value / scale)}{_units(units)}"
    if ends:
        low = ends[0] / scale
        high = ends[1] / scale
        if low != high:
            text += f" (95% interval {in_words(low)} to {in_words(high)})"
    return text


def _how_often(events_per_year: float) -> str:
    if events_per_year > 1:
        return f"a year has {in_words(events_per_year)} events"
    if events_per_year == 1:
        return "there is one event a year"
    return f"there is one event in {in_words(1 / events_per_year)} years"


def pages(statistics: Statistics, result: Result, request: Request) -> FieldPages:
    study = statistics.study
    content = FieldPages()
    outputs = study.campaign.fields[:MAX_FIELDS]
    map_count = sum(study.runs.fields[output.name].grid.is_map for output in outputs)
    plots_per_map = MAX_MAPS // max(map_count, 1)
    has_open_water = {}
    for number, output in enumerate(outputs, 1):
        name = f"field-{number}"
        maps = _maps(statistics, output, request)
        if not maps.grid.is_map:
            content.plots.append(map_plots.series(name, maps.grid, maps.whole(), output.name, output.units))
            continue
        page = _MapPage(maps, study.campaign)
        if study.runs.left_out <= study.tuning.most_left_out:  # Otherwise the runs say nothing of ordinary events.
            content.sentences += page.sentences(is_exact=bool(study.campaign.target.every_row))
        has_open_water[output.name] = page.has_open_water
        content.plots += islice(page.plots(name), plots_per_map)
        if request.quantiles or request.return_periods:
            content.warnings += maps.warnings()
        else:
            content.warnings += maps.accuracy_warnings()
    totals = [output for output in study.campaign.outputs if output.of]
    for total in totals[:MAX_FIELDS]:
        content.sentences.append(_total_sentence(statistics, result, total, has_open_water))
    if len(outputs) < len(study.campaign.fields):
        content.sentences.append(f"Only the first {MAX_FIELDS} fields are drawn; `mlmf maps` writes them all.")
    return content


def of_one_sample(statistics: Statistics) -> FieldPages:
    outputs = statistics.study.campaign.fields[:MAX_FIELDS]
    plots = [_only_sample(statistics, output, f"field-{number}") for number, output in enumerate(outputs, 1)]
    return FieldPages(["This is one sample, so it shows nothing of other events."], plots)


def _only_sample(statistics: Statistics, output: Output, name: str) -> Plot:
    maps = Maps(statistics.study, statistics.planner.target, statistics.lengths, output.name, Request())
    values = maps.flat(["mean"])["mean"]
    if not maps.grid.is_map:
        return map_plots.one_series(name, maps.grid, values, output.name, output.units)
    shading = _shading_of(output, maps.grid)
    classes = map_plots.classes_of(values, shading.least)
    sheet = map_plots.MapSheet(maps.grid, np.zeros(maps.grid.size, bool))
    figure = sheet.draw(values, classes, shading.colours, shading.legend)
    return Plot(name, output.name, "In the one sample that was run.", figure, is_picture=True)


def main_plot(statistics: Statistics, name: str, request: Request) -> Plot:
    campaign = statistics.study.campaign
    output = campaign.outputs[campaign.output_names.index(name)]
    if not statistics.planner.target.has_statistics:
        return _only_sample(statistics, output, name)
    maps = _maps(statistics, output, request)
    if maps.grid.is_map:
        return next(_MapPage(maps, campaign).plots(name))
    return map_plots.series(name, maps.grid, maps.whole(), name, output.units)


def _is_depth(output: Output, grid: Grid) -> bool:
    if grid.holds_levels:
        return True
    return output.lower == 0 and output.units in ("m", None) and "depth" in output.name.lower()


def _shading_of(output: Output, grid: Grid) -> _Shading:
    legend = label(output.name, output.units)
    if _is_depth(output, grid):
        return _Shading(colours="Blues", legend=legend, least=LEAST_DEPTH)
    return _Shading(colours="viridis", legend=legend, least=None)


def _maps(statistics: Statistics, output: Output, request: Request) -> Maps:
    study = statistics.study
    grid = study.runs.fields[output.name].grid
    if grid.is_map:
        request = _completed(request, statistics, output.name, _is_depth(output, grid))
    else:
        request = Request(quantiles=[0.05, 0.95])
    return Maps(statistics.study, statistics.planner.target, statistics.lengths, output.name, request)


def _completed(request: Request, statistics: Statistics, name: str, is_depth: bool) -> Request:
    """What was asked for, and otherwise what a flood study usually shows."""
    campaign = statistics.study.campaign
    quantiles = request.quantiles or [USUAL_QUANTILE]
    thresholds = request.exceed or _usual_thresholds(statistics, name, is_depth)
    periods = request.with_target(campaign.target.periods).return_periods
    if not periods and campaign.has_rates and USUAL_PERIOD * campaign.rate > 1:
        periods = [USUAL_PERIOD]
    return Request(
        quantiles=list(quantiles)[:MAX_OF_A_KIND],
        exceed=list(thresholds)[:MAX_OF_A_KIND],
        return_periods=list(periods)[:MAX_OF_A_KIND],
    )


def _usual_thresholds(statistics: Statistics, name: str, is_depth: bool) -> list[float]:
    """The target's threshold for this field, or else that of its first area, or else that of flooding."""
    of_target = statistics.study.threshold_of(name)
    if of_target is not None:
        return [of_target]
    for total in statistics.study.campaign.outputs:
        if total.of == name and total.total == "area" and total.above:
            return [total.above]
    if is_depth:
        return [FLOODING]
    return []


def _total_name(total: Output, field_units: str | None) -> str:
    if not total.total:
        return f"{total.of} at {total.name}"
    name: str = total.total
    if total.above is not None:
        name += f" with {total.of} above {total.above:g}{_units(field_units)}"
    if total.name != total.total:
        name += f" ({total.name})"
    return name


def _total_sentence(statistics: Statistics, result: Result, total: Output, has_open_water: Mapping[str, bool]) -> str:
    estimate = result.outputs[total.name]
    stored = statistics.study.runs.fields[str(total.of)]
    mean = _with_interval(estimate.mean, estimate.ci95, stored.units_of(total))
    sentence = f"In one event, the mean {_total_name(total, stored.output.units)} is {mean}"
    if total.total and total.total != "damage" and has_open_water.get(str(total.of)):
        sentence += ", including open water"
    sentence += "."
    if estimate.per_year:
        annual = _with_interval(estimate.per_year.value, estimate.per_year.ci95, estimate.units)
        opening = "The" if statistics.study.campaign.has_rates else "At one event a year, the"
        sentence += f" {opening} expected annual damage is {annual}."
    return sentence


class _MapPage:
    """The sentences and pictures of one field that is a map."""

    def __init__(self, maps: Maps, campaign: Campaign) -> None:
        grid = maps.grid
        self._maps = maps
        self._name = maps.output.name
        self._units = maps.output.units
        self._is_depth = _is_depth(maps.output, grid)
        self._shading = _shading_of(maps.output, grid)
        self._events_per_year = campaign.rate if campaign.has_rates else None
        self._is_for_periods = bool(campaign.target.periods)
        self._layers = maps.flat(_LAYERS)
        self._water = np.zeros(grid.size, bool)
        if self._is_depth and grid.bed is not None and maps.thresholds:
            # Low polders lie below the datum too, so the sea is told by being wet in every event, or left out.
            is_ever_dry = self._layers["exceedance"][0] < 1 - 1e-6
            self._water = (grid.bed < 0) & ~is_ever_dry
        self._sheet = map_plots.MapSheet(grid, self._water)

    @property
    def has_open_water(self) -> bool:
        """Whether the field has values there, which its area and volume then include."""
        return bool(np.isfinite(self._layers["mean"][self._water]).any())

    def _land(self, values: Array) -> Array:
        return np.where(self._water, np.nan, values)

    def sentences(self, is_exact: bool) -> list[str]:
        mean = self._land(self._layers["mean"])
        if not np.isfinite(mean).any():
            return []
        low = in_words(np.nanmin(mean))
        high = in_words(np.nanmax(mean))
        span = f"is {low}" if low == high else f"ranges from {low} to {high}"
        where = "land" if self._water.any() else "map"
        of_mean = f"The mean of {self._name} {span}{_units(self._units)} over the {where}{self._accuracy(is_exact)}"
        if self._is_depth:
            return [*self._extents(), *self._flooded_land(), of_mean]
        return [of_mean]

    def _accuracy(self, is_exact: bool) -> str:
        """The end of the sentence on the mean."""
        errors = self._layers["standard_error"]
        if (errors > 0).any():
            typical = float(np.sqrt(np.mean(np.square(errors[errors > 0], dtype=float))))
            return f", and its standard error is typically {typical:.2g}{_units(self._units)}."
        if is_exact:
            return ", and it has no sampling error."
        return ". It was the same in every run, which does not rule out a rarer event in which it differs."

    def _area_unit(self, area: float) -> tuple[float, str]:
        """The size and the name of the unit that suits an area. Both areas are in m², or in cells on a bare grid."""
        if self._maps.grid.counts_cells:
            return 1, "cells"
        if area > _SQUARE_KILOMETRE:
            return _SQUARE_KILOMETRE, "km²"
        return _HECTARE, "hectares"

    def _return_levels(self, row: int) -> Array:
        """On land, with the lower and the upper ends of their intervals."""
        return np.array([self._land(self._layers[f"return_level{end}"][row]) for end in ENDS])

    def _extents(self) -> Iterator[str]:
        maps = self._maps
        land = np.flatnonzero(np.isfinite(self._land(self._layers["mean"])))
        for row, period in enumerate(maps.periods):
            areas = flooded_area(maps.grid, land, self._return_levels(row)[:, land], maps.flood_depth)
            if np.isfinite(areas).all():
                size, unit = self._area_unit(areas.max())
                area, low, high = (in_words(area / size) for area in areas)
                yield (
                    f"Once in {period:,.10g} years, {area} {unit} flood deeper than {maps.flood_depth:g}"
                    f"{_units(self._units)}; the low and the high estimate are {low} and {high} {unit}."
                )

    def _flooded_land(self) -> list[str]:
        try:
            areas = self._maps.grid.areas(np.arange(self._maps.grid.size))
        except GridError:
            return []
        chances = self._land(self._layers["exceedance"][0])
        land = areas[chances >= 0].sum()
        likely = areas[chances >= 0.5].sum()
        possible = areas[chances >= 0.01].sum()
        size, unit = self._area_unit(land)
        where = "land" if self._water.any() else "the map"
        text = (
            f"Of the {in_words(land / size)} {unit} of {where}, "
            f"{in_words(likely / size)} {unit} flood deeper than {self._maps.thresholds[0]:g}{_units(self._units)} in "
            f"at least half of the events, and {in_words(possible / size)} {unit} in at least one event in a hundred."
        )
        upper_ends = self._land(self._layers["exceedance_high"][0])[chances == 0]
        if len(upper_ends) and upper_ends.min() > 0:
            percent = 100 * float(upper_ends.min())
            text += f" Where the map shows no flooding, the runs cannot rule out a chance of {percent:.2g}%."
        if self._events_per_year:
            text += f" On average, {_how_often(self._events_per_year)}."
        return [text]

    def plots(self, name: str) -> Iterator[Plot]:
        """The most important first."""
        if self._is_for_periods:
            yield from self._extreme_plots(name)
        yield from self._chance_plots(name)
        yield self._mean_plot(name)
        if not self._is_for_periods:
            yield from self._extreme_plots(name)
        yield from self._extent_plots(name)
        yield from self._error_plots(name)

    def _extent_plots(self, name: str) -> Iterator[Plot]:
        maps = self._maps
        for row, period in enumerate(maps.periods if self._is_depth else ()):
            levels = self._return_levels(row)
            if np.isfinite(levels).any():
                estimates_that_flood = (levels > maps.flood_depth).sum(axis=0)
                names = ["High estimate only", "Central estimate", "Low estimate too"]
                figure = self._sheet.draw(estimates_that_flood, [0.5, 1.5, 2.5, 3.5], "PuBu", "Flooded in", names)
                caption = (
                    f"Where the {period:,.10g}-year depth is over {maps.flood_depth:g}{_units(self._units)}. The low "
                    f"and the high estimate are the ends of each cell's 95% interval.{self._coordinates_note()}"
                )
                title = f"{period:,.10g}-year flooded extent"
                yield Plot(f"{name}-extent-{row + 1}", title, caption, figure, is_picture=True)

    def _chance_plots(self, name: str) -> Iterator[Plot]:
        event = "flooding deeper than" if self._is_depth else f"{self._name} above"
        ticks = [f"{100 * chance:g}%" for chance in map_plots.CHANCES]
        caption = f"Where there is no colour, the estimated chance is under {ticks[0]}.{self._coordinates_note()}"
        for i, threshold in enumerate(self._maps.thresholds):
            chances = self._layers["exceedance"][i]
            legend = "Chance in one event"
            if self._is_for_periods and self._events_per_year:
                chances = -np.expm1(-self._events_per_year * chances)
                legend = "Chance in a year"
            figure = self._sheet.draw(chances, map_plots.CHANCES, "YlOrRd", legend, ticks)
            title = f"Chance of {event} {threshold:g}{_units(self._units)}"
            yield Plot(f"{name}-chance-{i + 1}", title, caption, figure, is_picture=True)

    def _mean_plot(self, name: str) -> Plot:
        caption = "Over all events."
        if self._is_depth:
            caption = "Over all events, also those in which a place stays dry."
        return self._plot(f"{name}-mean", f"Mean {self._name}", caption, self._layers["mean"], self._shading)

    def _extreme_plots(self, name: str) -> Iterator[Plot]:
        extremes = []
        for i, period in enumerate(self._maps.periods):
            title = f"{period:,.10g}-year {self._name}"
            how_often = f"Exceeded once in {period:,.10g} years on average"
            extremes.append((title, how_often, self._layers["return_level"][i]))
        for i, probability in enumerate(self._maps.probabilities):
            title = f"{100 * probability:.10g}% quantile of {self._name}"
            how_often = f"Exceeded in {100 * (1 - probability):.4g}% of events"
            extremes.append((title, how_often, self._layers["quantile"][i]))
        for number, (title, how_often, values) in enumerate(extremes, 1):
            if np.isfinite(values).any():
                caption = f"{how_often}, for each place by itself. No single event need look like this."
                yield self._plot(f"{name}-extreme-{number}", title, caption, values, self._shading)

    def _error_plots(self, name: str) -> Iterator[Plot]:
        errors = self._layers["standard_error"]
        if (errors > 0).any():
            title = f"Standard error of the mean {self._name}"
            yield self._error_plot(f"{name}-error", title, errors, label("Standard error", self._units))
        if not self._maps.thresholds:
            return
        errors = 100 * self._layers["exceedance_standard_error"][0]
        if (errors > 0).any():
            title = f"Standard error of the chance of exceeding {self._maps.thresholds[0]:g}{_units(self._units)}"
            yield self._error_plot(f"{name}-chance-error", title, errors, "Percentage points")

    def _error_plot(self, name: str, title: str, errors: Array, legend: str) -> Plot:
        caption = (
            "This understates the doubt where the runs seldom differed, such as at the edge of a flood. "
            "`mlmf maps` writes each cell's 95% interval, which allows for that."
        )
        large = np.quantile(errors[errors > 0], 0.99)
        # Colour begins at the power of ten that is nearest to a fiftieth of a large error.
        least = 10.0 ** round(float(np.log10(large / 50)))
        return self._plot(name, title, caption, errors, _Shading(colours="RdPu", legend=legend, least=least))

    def _plot(self, name: str, title: str, caption: str, values: Array, shading: _Shading) -> Plot:
        classes = map_plots.classes_of(self._land(values), shading.least)
        figure = self._sheet.draw(values, classes, shading.colours, shading.legend)
        return Plot(name, title, caption + self._coordinates_note(), figure, is_picture=True)

    def _coordinates_note(self) -> str:
        if not self._sheet.system:
            return ""
        return f" Coordinates: {self._sheet.system}."
