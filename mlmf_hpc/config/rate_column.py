"""Whether the column that a catalogue takes its rates from holds something else."""

import re

import numpy as np

from mlmf_hpc.arrays import Array

# These three match a name as `_words` gives it.
_RETURN_PERIOD = re.compile(
    r"return ?(period|interval|time|year)|recurrence ?(interval|period|time)|\b(rp|ari|mri)\b"
    r"|herhalingstijd|terugkeer|wiederkehr|jährlichkeit|de retour|de retorno"
    r"|^(t ?r?|period|interval)( (in )?(years?|yrs?|y|a))?$|^years$"
)
# Such as "1/T" or "rate from RP", which the user has converted.
_CONVERTED = re.compile(r"^1 (?!in\b)|\b(inv|inverse|reciprocal|over|rates?|freq|frequency)\b")
_EXCEEDANCE = re.compile(r"exceed|\b(aep|ep|oep|poe|exc)\b|overschrijding|überschreitung")
# The return periods, in years, for which flood studies usually make their events.
_USUAL_PERIODS = 2, 5, 10, 20, 25, 30, 50, 75, 100, 200, 250, 300, 500, 1000, 2000, 5000, 10_000
# Counts of events may be 2, 5 and 10 too, but a set of return periods nearly always reaches this many years.
_LEAST_LONGEST_PERIOD = 50


def rate_warning(name: str, rates: Array) -> str | None:
    """A warning if the column's name or values show return periods or exceedance probabilities."""
    words = _words(name)
    total = rates.sum()
    total_text = f"{total:,.0f}" if total >= 100 else f"{total:.3g}"
    consequence = f"but is read as rates, which makes {total_text} events a year. Name a column of rates in its place"
    is_named_period = _RETURN_PERIOD.search(words) and not _CONVERTED.search(words)
    if is_named_period or _are_usual_periods(rates):
        return (
            f"catalogue.rate: {name} seems to hold return periods, {consequence}: 1/T for an event that itself "
            "occurs once in T years or, for one that is exceeded once in T years, 1/T less that of the next rarer event"
        )
    if _EXCEEDANCE.search(words):
        return (
            f"catalogue.rate: {name} seems to hold exceedance probabilities, {consequence}. Exceedances are "
            "cumulative and rates are not: an event's rate is about its own value less that of the next rarer event"
        )
    return None


def _words(name: str) -> str:
    """In lower case, with one space between words, however the name marks them."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def _are_usual_periods(rates: Array) -> bool:
    if rates.min() < 1 or rates.max() < _LEAST_LONGEST_PERIOD:
        return False
    distinct = np.unique(rates)
    usual_count = np.count_nonzero(np.isin(distinct, _USUAL_PERIODS))
    return bool(len(distinct) > 1 and 2 * usual_count > len(distinct))
