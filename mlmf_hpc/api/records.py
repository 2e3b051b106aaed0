"""Reading a measured record, picking its storms, and fitting their extremes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from mlmf_hpc.api.answers import Answer
from mlmf_hpc.api.common import Numbers, PathName, floats, public, writing
from mlmf_hpc.config.schema import seconds_in
from mlmf_hpc.errors import InputError, some
from mlmf_hpc.fitting import selection
from mlmf_hpc.observations import reader
from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.report import fit_tables, record_tables

if TYPE_CHECKING:
    import pandas

# Fewer rows a year than this are annual maxima. A judgement that separates quarterly from yearly data.
_MOST_ANNUAL_RATE = 3
# Judgements that bound the time: the columns of a joint model, and the levels that get intervals.
MOST_COLUMNS, MOST_LEVELS = 10, 100

Column = str | int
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
    paths = reader.paths_of([Path(name) for name in files] if isinstance(files, list | tuple) else Path(files))  # type: ignore[arg-type]
    return Record(reader.read_record(paths, ReadOptions.of(options)), paths)


def _seconds(given: Duration, option: str) -> float:
    try:
        return 0.0 if given == "0" else float(seconds_in(given))
    except ValueError as error:
        raise InputError(f"{option} {error}") from None


def names_of(given: Column | Sequence[Column], least: int = 1, most: int = MOST_COLUMNS) -> list[str]:
    names = [str(name) for name in ([given] if isinstance(given, str | int) else given)]
    if not least <= len(set(names)) == len(names) <= most:
        count = least if least == most else f"{least} to {most}"
        raise InputError(f"--columns takes {count} different names separated by commas, not {','.join(names)!r}")
    return names


def _plots(margins: dict[str, tuple[Any, ...]], pairs: dict[tuple[str, ...], Any]) -> Iterator[Any]:
    from mlmf_hpc.report import fit_plots

    for name, (fit, values, per_year) in margins.items():
        yield from fit_plots.of_tail(fit, name, values, per_year)
    for names, fit in pairs.items():
        yield fit_plots.of_copula(fit, names)


def bivariate(chosen: selection.Selection, *, model: str = "logistic", exceed: Numbers = (), seed: int = 0) -> Answer:
    from mlmf_hpc.extremes.bivariate import fit_bivariate
    from mlmf_hpc.extremes.multifidelity import compare
    from mlmf_hpc.fitting.paired_fits import paired_maxima
    from mlmf_hpc.report import paired_tables

    thresholds = floats(exceed, "exceed")
    if len(thresholds) > MOST_LEVELS or not all(map(math.isfinite, thresholds)):
        raise InputError(f"--exceed takes at most {MOST_LEVELS} levels, each a finite number")
    fit = fit_bivariate(chosen.columns, model)
    comparison = compare(fit, seed) if thresholds else None

    def plots() -> Any:
        from mlmf_hpc.report import paired_plots

        return paired_plots.of_maxima(fit, comparison, thresholds)

    return Answer(paired_maxima(fit, chosen, comparison, thresholds), paired_tables.of_maxima, plots)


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

        return pandas.DataFrame(
            self.columns, None if self.times is None else pandas.DatetimeIndex(self.times, name="time")
        )

    def _events(
        self, names: list[str], peaks: float | None, gap: Duration, window: Duration, second: "Record | None"
    ) -> selection.Selection:
        if peaks is None:
            if second:
                raise InputError("--second pairs another record with storm peaks, so it needs --peaks")
            return selection.rows(self._document, names)
        times = _seconds(gap, "--gap"), _seconds(window, "--window")
        return selection.peaks(self._document, names, peaks, *times, second._document if second else None)

    @public
    def storms(
        self,
        columns: Column | Sequence[Column],
        *,
        peaks: float | None = None,
        block: Literal["year", "month"] | None = None,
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
            raise InputError("give either --peaks with a threshold, or --block with year or month")
        if block:
            chosen = selection.maxima(self._document, names_of(columns, 1, 1)[0], block)
        else:
            chosen = self._events(names_of(columns), peaks, gap, window, second)
        if output and chosen.times is not None:
            with writing(Path(output), *self._paths, *(second._paths if second else ())):
                export.write_columns([{"time": chosen.times, **chosen.columns}], Path(output))
        return Answer(selection.Storms.of(chosen), fit_tables.of_storms)

    @public
    def fit_gev(
        self,
        column: Column,
        *,
        block: Literal["year", "month", "none"] | None = None,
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
        block = block or selection.block_for(record, name, per_year is not None)
        chosen = selection.rows(record, [name]) if block == "none" else selection.maxima(record, name, block)
        # An annual maximum can fall on any date, so the spacing of such rows gives a poor estimate of their rate.
        if block == "none" and (chosen.per_year or 1) < _MOST_ANNUAL_RATE:
            untimed = ["the record has no times, so each row counts as a year's maximum"] * (not chosen.per_year)
            chosen = replace(chosen, per_year=per_year or 1.0, rate_doubts=untimed)
        chosen = chosen.at_rate(per_year)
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
        is_series = selection.step_seconds(self._document, name) < _seconds(gap, "--gap")
        chosen = self._events([name], threshold if is_series else None, gap, 0, None).at_rate(per_year)
        fit = fit_gpd(chosen.columns[name], threshold)
        rate = chosen.per_year and chosen.per_year * len(fit.values) / chosen.count
        document = fits.tail_fit(fit, chosen, rate, floats(return_periods, "return_periods"))
        return Answer(document, fit_tables.of_tail, lambda: _plots({name: (fit, chosen.columns[name], rate)}, {}))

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
        chosen = self._events(names_of(columns, 2, 2), peaks, gap, window, second).complete()
        first, other = chosen.columns.values()
        fit = fit_copula(first, other, family)
        return Answer(
            fits.dependence_fit(fit, chosen), fit_tables.of_dependence, lambda: _plots({}, {(*chosen.columns,): fit})
        )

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
        from mlmf_hpc.fitting import fits
        from mlmf_hpc.fitting.joint_model import JointModel

        asked = list(dict.fromkeys([*names_of(columns), *[str(period)] * (period is not None)]))
        chosen = self._events(asked, peaks, gap, window, second).complete().at_rate(per_year)
        names = list(chosen.columns)
        own_period = None if period is None else names[asked.index(str(period))]
        if not chosen.per_year:
            chosen.warnings.append("the record has no times, so each row counts as a year; if not so, give --per-year")
        if peaks is not None and (others := [name for name in names[1:] if name != own_period]):
            chosen.warnings.append(
                f"{some(others)}: fitted only in storms of {names[0]} above {peaks:g}. High values at other times are "
                "left out, so return levels here and in a campaign can be below the site's own"
            )
        if rescale:
            chosen.warnings.append(
                f"{some(rescale)}: rescaled in {output}; the levels and plots shown are from before rescaling"
            )
        source = some(path.name for path in self._paths)[:200]
        model = JointModel.fit(
            chosen.columns,
            chosen.per_year or 1.0,
            period=own_period,
            margins=margins,
            dependence=dependence,
            tail=tail,
            rescale=rescale,
            source=source,
        )
        parts = model._parts
        assert parts
        with writing(Path(output), *self._paths, *(second._paths if second else ())):
            model.save(output)
        document = fits.joint_fit(model, parts, chosen, str(output))
        tails = {n: (fit, chosen.columns[n], document.margins[n].events_per_year) for n, fit in parts.margins.items()}
        return Answer(
            document, fit_tables.of_joint, lambda: _plots(tails, {(*pair,): fit for pair, fit in parts.pairs.items()})
        )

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
        return bivariate(selection.rows(self._document, names_of(columns, 2, 2)), model=model, exceed=exceed, seed=seed)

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

        return Answer(
            paired_mean(self._document, list(map(self.named, names_of(columns, 2, 2)))), paired_tables.of_mean
        )
