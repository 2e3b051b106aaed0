"""Reading a measured record, picking its storms, and fitting their extremes."""

import calendar
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from mlmf_hpc.api.answers import Answer
from mlmf_hpc.api.common import Column, Numbers, PathName, column_names, floats, public, writing
from mlmf_hpc.api.paired import bivariate
from mlmf_hpc.config.schema import seconds_in
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.fitting import selection
from mlmf_hpc.messages import Message, Option
from mlmf_hpc.observations import reader
from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.report import fit_tables, record_tables

if TYPE_CHECKING:
    import pandas

    from mlmf_hpc.fitting.joint_model import JointModel

# Fewer rows a year than this are annual maxima. It lies between yearly and quarterly data.
_MAX_ANNUAL_RATE = 3
# A GEV's maxima at most this many seconds apart are one storm. It is the default gap of `storms`, 48 h.
_STORM_GAP = 48 * 3600

Duration = str | float


@public
def read_record(files: PathName | Sequence[PathName], **options: Any) -> "Record":
    """Read a measured record, as an agency publishes it.

    Parameters
    ----------
    files : str, Path or list
        One file, several, or a pattern such as "tide-*.txt".
    **options
        The options of `mlmf data`, such as `date_order="dmy"`, `missing=[-1]` or `where={"station": "Dover"}`.

    Returns
    -------
    Record

    Examples
    --------
    >>> record = mlmf.read_record("waves.csv")
    >>> list(record.to_dataframe())
    ['height', 'surge']
    """
    if isinstance(files, list | tuple):
        paths = reader.paths_of([Path(name) for name in files])
    else:
        paths = reader.paths_of(Path(files))  # type: ignore[arg-type]
    return Record(reader.read_record(paths, ReadOptions.of(options)), paths)


def _seconds(given: Duration, option: Option) -> float:
    if given == "0":
        return 0.0
    try:
        return float(seconds_in(given))
    except ValueError as error:
        raise InputError(Message("{option} {error}", option=option, error=error)) from None


def _first_month(year_start: int | str, block: str | None) -> int:
    """From 1 to 12, given that number or the month's name."""
    months = {}
    for number in range(1, 13):
        for word in str(number), f"{number:02}", calendar.month_abbr[number], calendar.month_name[number]:
            months[word.lower()] = number
    month = months.get(str(year_start).lower())
    if month is None:
        raise InputError(
            Message("{--year-start} takes a month, such as 10 or October, not {given!r}", given=year_start)
        )
    if month != 1 and block != "year":
        raise InputError(Message("{--year-start} is for yearly maxima; give {--block year}, or leave it out"))
    return month


def _plots(margins: dict[str, tuple[Any, ...]], pairs: dict[tuple[str, ...], Any]) -> Iterator[Any]:
    """Each margin is given as its fit, its values and their number per year."""
    from mlmf_hpc.report import fit_plots

    for name, (fit, values, per_year) in margins.items():
        yield from fit_plots.of_tail(fit, name, values, per_year)
    for names, fit in pairs.items():
        yield fit_plots.of_copula(fit, names)


def _maxima(record: Any, name: str, block: Any, year_start: int, per_year: float | None) -> selection.Selection:
    """The maximum of each block. With the block "none", each row is one."""
    if block != "none":
        return selection.maxima(record, name, block, year_start, _STORM_GAP)
    chosen = selection.rows(record, [name])
    if not chosen.per_year:
        doubt = "the record has no times, so each row counts as a year's maximum"
        return replace(chosen, per_year=per_year or 1.0, rate_doubts=[doubt])
    # An annual maximum can fall on any date, so the spacing of such rows gives a poor estimate of their rate.
    if chosen.per_year < _MAX_ANNUAL_RATE:
        return replace(chosen, per_year=per_year or 1.0, rate_doubts=[])
    return chosen


def _joint_warnings(
    chosen: selection.Selection,
    peaks: float | None,
    period_name: str | None,
    rescale: Mapping[str, Any] | None,
    output: PathName,
) -> Iterator[str]:
    if not chosen.per_year:
        yield Message("the record has no times, so each row counts as a year; if not so, give {--per-year}")
    first, *rest = chosen.columns
    concurrent = [name for name in rest if name != period_name]
    if peaks is not None and concurrent:
        yield (
            f"{some(concurrent)}: fitted only in storms of {first} above {peaks:g}. High values at other times are "
            "left out, so return levels here and in a campaign can be below the site's own"
        )
    if rescale:
        yield f"{some(rescale)}: rescaled in {output}; the levels and plots shown are from before rescaling"


def _joint_answer(model: "JointModel", chosen: selection.Selection, output: PathName) -> Answer:
    from mlmf_hpc.fitting import fits

    parts = model._parts
    assert parts
    document = fits.joint_fit(model, parts, chosen, str(output))
    margins = {}
    for name, fit in parts.margins.items():
        margins[name] = fit, chosen.columns[name], document.margins[name].events_per_year
    pairs = {tuple(pair): fit for pair, fit in parts.pairs.items()}
    return Answer(document, fit_tables.of_joint, lambda: _plots(margins, pairs))


class Record(Answer):
    """A measured record, as `read_record` gives it. A column is named by its name, or by its number in the file.

    Attributes
    ----------
    times : numpy.ndarray
        Oldest first. It is None if the rows have no times.
    columns : dict
        An array for each column of numbers, with NaN for gaps.
    warnings : list of str
        What was guessed or left out.

    Examples
    --------
    >>> record.times[0]
    np.datetime64('1990-01-01T00:00:00')
    """

    def __init__(self, document: Any, paths: list[Path]) -> None:
        super().__init__(document, record_tables.of_record)
        self._paths = paths

    def to_dataframe(self) -> "pandas.DataFrame":
        """Give its numbers as a table.

        Returns
        -------
        pandas.DataFrame
            Indexed by time, if it has times.

        Examples
        --------
        >>> record.to_dataframe().index.name
        'time'
        """
        import pandas

        if self.times is None:
            return pandas.DataFrame(self.columns)
        return pandas.DataFrame(self.columns, index=pandas.DatetimeIndex(self.times, name="time"))

    def _files(self, second: "Record | None") -> list[Path]:
        """Those of both records, which no output may overwrite."""
        if second:
            return [*self._paths, *second._paths]
        return self._paths

    def _events(
        self, names: list[str], peaks: float | None, gap: Duration, window: Duration, second: "Record | None"
    ) -> selection.Selection:
        if peaks is None:
            if second:
                raise InputError(Message("{--second} pairs another record with storm peaks, so it needs {--peaks}"))
            return selection.rows(self._document, names)
        gap_seconds = _seconds(gap, Option("gap"))
        window_seconds = _seconds(window, Option("window"))
        second_record = second._document if second else None
        return selection.peaks(self._document, names, peaks, gap_seconds, window_seconds, second_record)

    @public
    def storms(
        self,
        columns: Column | Sequence[Column],
        *,
        peaks: float | None = None,
        block: Literal["year", "month"] | None = None,
        year_start: int | str = 1,
        gap: Duration = "48h",
        window: Duration = "12h",
        second: "Record | None" = None,
        output: PathName | None = None,
    ) -> Answer:
        """Pick independent events: storm peaks, or the maximum of each block.

        Parameters
        ----------
        columns : str or list of str
            The first decides what a storm is. The others give their maxima near its peak.
        peaks : float, optional
            The threshold of a storm.
        block : str, optional
            "year" or "month", in place of `peaks`.
        year_start : int or str
            The month in which a block of a year begins, such as 10 or "October" for a water year.
        gap : str or float
            Exceedances at most this far apart are one storm. A number is in seconds.
        window : str or float
            How near to the peak the other columns' maxima are taken.
        second : Record, optional
            A record that has the other columns.
        output : str or Path, optional
            A CSV file to write the events to.

        Returns
        -------
        Answer
            With `count` and `events_per_year`.

        Examples
        --------
        >>> record.storms("height", block="year").count
        30
        """
        from mlmf_hpc.report import export

        if (peaks is None) == (block is None) or block not in (None, "year", "month"):
            raise InputError(Message("give either {--peaks} with a threshold, or {--block} with year or month"))
        first_month = _first_month(year_start, block)
        if block:
            [name] = column_names(columns, most=1)
            chosen = selection.maxima(self._document, name, block, first_month, _seconds(gap, Option("gap")))
        else:
            chosen = self._events(column_names(columns), peaks, gap, window, second)
        if output and chosen.times is not None:
            with writing(Path(output), *self._files(second)):
                export.write_columns([{"time": chosen.times, **chosen.columns}], Path(output))
        return Answer(selection.Storms.of(chosen), fit_tables.of_storms)

    @public
    def fit_gev(
        self,
        column: Column,
        *,
        block: Literal["year", "month", "none"] | None = None,
        year_start: int | str = 1,
        per_year: float | None = None,
        return_periods: Numbers = (),
    ) -> Answer:
        """Fit the generalised extreme value distribution to block maxima.

        Parameters
        ----------
        column : str or int
            The values.
        block : str, optional
            "year", "month", or "none" if each row is a maximum. By default, "year" for a series.
        year_start : int or str
            As for `storms`. With any month but January, `block` is "year" by default.
        per_year : float, optional
            The rows in a year, if the times do not say.
        return_periods : float or list of float
            In years.

        Returns
        -------
        Answer
            With `location`, `scale`, `shape`, `standard_errors` and `return_levels`. A positive shape is a heavy tail.

        Examples
        --------
        >>> record.fit_gev("height", return_periods=100).count
        30
        """
        from mlmf_hpc.extremes.univariate import fit_gev
        from mlmf_hpc.fitting import fits

        record = self._document
        name = self.named(str(column))
        if block not in (None, "year", "month", "none"):
            raise InputError(f"block takes 'year', 'month' or 'none', not {block!r}")
        first_month = _first_month(year_start, block or "year")
        if first_month != 1:
            block = "year"
        block = block or selection.block_for(record, name, per_year is not None)
        chosen = _maxima(record, name, block, first_month, per_year).at_rate(per_year)
        fit = fit_gev(chosen.columns[name])
        document = fits.tail_fit(fit, chosen, chosen.per_year, floats(return_periods, "return_periods"))
        return Answer(document, fit_tables.of_tail, lambda: _plots({name: (fit, fit.values, chosen.per_year)}, {}))

    @public
    def fit_gpd(
        self,
        column: Column,
        threshold: float,
        *,
        gap: Duration = "48h",
        per_year: float | None = None,
        return_periods: Numbers = (),
    ) -> Answer:
        """Fit the generalised Pareto distribution to the storm peaks of a series, or else to its rows.

        Parameters
        ----------
        column : str or int
            The values.
        threshold : float
            Those above it are fitted.
        gap : str or float
            As for `storms`.
        per_year, return_periods
            As for `fit_gev`.

        Returns
        -------
        Answer
            With `scale`, `shape`, `standard_errors` and `return_levels`.

        Examples
        --------
        >>> record.fit_gpd("height", 4).threshold
        4
        """
        from mlmf_hpc.extremes.univariate import fit_gpd
        from mlmf_hpc.fitting import fits

        name = self.named(str(column))
        is_series = selection.step_seconds(self._document, name) < _seconds(gap, Option("gap"))
        peaks = threshold if is_series else None
        chosen = self._events([name], peaks, gap, window=0, second=None).at_rate(per_year)
        values = chosen.columns[name]
        fit = fit_gpd(values, threshold)
        exceedances_per_year = None
        if chosen.per_year is not None:
            exceedances_per_year = chosen.per_year * len(fit.values) / chosen.count
        document = fits.tail_fit(fit, chosen, exceedances_per_year, floats(return_periods, "return_periods"))
        return Answer(document, fit_tables.of_tail, lambda: _plots({name: (fit, values, exceedances_per_year)}, {}))

    @public
    def fit_copula(
        self,
        columns: Sequence[Column],
        *,
        family: str = "gumbel",
        peaks: float | None = None,
        gap: Duration = "48h",
        window: Duration = "12h",
        second: "Record | None" = None,
    ) -> Answer:
        """Fit the dependence of two columns, from their ranks.

        Parameters
        ----------
        columns : list of str
            The two.
        family : str
            "gumbel", "clayton", "frank", "gaussian" or "student".
        peaks : float, optional
            Take the storms in which the first column is above this. By default each row is an event.
        gap, window, second
            As for `storms`.

        Returns
        -------
        Answer
            With `parameters`, `standard_errors`, `aic` and `kendall_tau`.

        Examples
        --------
        >>> record.fit_copula(["height", "surge"], peaks=4).kendall_tau > 0
        True
        """
        from mlmf_hpc.extremes.copula_fit import fit_copula
        from mlmf_hpc.fitting import fits

        if family not in ("gumbel", "clayton", "frank", "gaussian", "student"):
            raise InputError(f"family takes 'gumbel', 'clayton', 'frank', 'gaussian' or 'student', not {family!r}")
        chosen = self._events(column_names(columns, least=2, most=2), peaks, gap, window, second).complete()
        first, other = chosen.columns.values()
        fit = fit_copula(first, other, family)
        document = fits.dependence_fit(fit, chosen)
        return Answer(document, fit_tables.of_dependence, lambda: _plots({}, {tuple(chosen.columns): fit}))

    @public
    def fit_joint(
        self,
        columns: Sequence[Column],
        output: PathName = "joint.toml",
        *,
        period: Column | None = None,
        margins: str = "gpd",
        dependence: str = "bvn",
        tail: float = 0.95,
        rescale: Mapping[str, Mapping[float, float]] | None = None,
        per_year: float | None = None,
        peaks: float | None = None,
        gap: Duration = "48h",
        window: Duration = "12h",
        second: "Record | None" = None,
    ) -> Answer:
        """Fit margins and dependence together, and save them as a campaign's inputs.

        Parameters
        ----------
        columns : list of str
            Up to ten.
        output : str or Path
            The file to write. `JointModel.load` reads it.
        period, margins, dependence, tail, rescale
            As for `JointModel.fit`.
        per_year : float, optional
            The events in a year, if the times do not say.
        peaks : float, optional
            Take the storms in which the first column is above this. By default each row is an event.
        gap, window, second
            As for `storms`.

        Returns
        -------
        Answer
            With `margins` and `dependence`.

        Examples
        --------
        >>> list(record.fit_joint(["height", "surge"], peaks=4, tail=0.5).margins)
        ['height', 'surge']
        """
        from mlmf_hpc.fitting.joint_model import JointModel

        asked = column_names(columns)
        if period is not None and str(period) not in asked:
            asked.append(str(period))
        chosen = self._events(asked, peaks, gap, window, second).complete().at_rate(per_year)
        period_name = None
        if period is not None:  # It may have been given by its number.
            period_name = list(chosen.columns)[asked.index(str(period))]
        chosen.warnings.extend(_joint_warnings(chosen, peaks, period_name, rescale, output))
        source = some(path.name for path in self._paths)[:200]
        model = JointModel.fit(
            chosen.columns,
            chosen.per_year or 1.0,
            period=period_name,
            margins=margins,
            dependence=dependence,
            tail=tail,
            rescale=rescale,
            source=source,
        )
        with writing(Path(output), *self._files(second)):
            model.save(output)
        return _joint_answer(model, chosen, output)

    @public
    def fit_bivariate(
        self, columns: Sequence[Column], *, model: str = "logistic", exceed: Numbers = (), seed: int = 0
    ) -> Answer:
        """Estimate rare levels from the block maxima of an expensive model and of a cheap one.

        Parameters
        ----------
        columns : list of str
            The expensive one, which may have gaps, and the cheap one.
        model : str
            "logistic", "asymmetric-logistic", "husler-reiss", "negative-logistic" or "bilogistic".
        exceed : float or list of float
            Levels, for the chance that one block's maximum exceeds each.
        seed : int
            Of the bootstrap.

        Returns
        -------
        Answer
            With `margins`, `parameters` and `exceedance`.

        Examples
        --------
        >>> mlmf.read_record("pairs.csv").fit_bivariate(["high", "low"]).pairs
        60
        """
        chosen = selection.rows(self._document, column_names(columns, least=2, most=2))
        return bivariate(chosen, model=model, exceed=exceed, seed=seed)

    @public
    def fit_mean(self, columns: Sequence[Column]) -> Answer:
        """Estimate the mean of an expensive time series, helped by a longer cheap one.

        Parameters
        ----------
        columns : list of str
            The expensive one, which has gaps, and the cheap one.

        Returns
        -------
        Answer
            With `mean`, `standard_error`, `ci95` and `helps`.

        Examples
        --------
        >>> mlmf.read_record("pairs.csv").fit_mean(["high", "low"]).helps
        True
        """
        from mlmf_hpc.fitting.paired_fits import paired_mean
        from mlmf_hpc.report import paired_tables

        names = [self.named(name) for name in column_names(columns, least=2, most=2)]
        return Answer(paired_mean(self._document, names), paired_tables.of_mean)
