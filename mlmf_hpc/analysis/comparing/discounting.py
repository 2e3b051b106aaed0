"""Present values of yearly amounts, which may change from one dated scenario to the next."""

from dataclasses import dataclass

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.messages import Message

# These are the interface's defaults, and usual for flood defences in Europe.
USUAL_DISCOUNT = 0.03
USUAL_YEARS = 50
# No appraisal looks further ahead, so more is probably a calendar year.
MAX_YEARS = 1000
# Rates are a few percent, so one that is this high is probably a percentage.
MAX_DISCOUNT = 0.5


@dataclass(frozen=True)
class Discounting:
    """Amounts count at the end of each of so many years. The first begins in the earliest scenario's year."""

    rate: float = USUAL_DISCOUNT
    years: int = USUAL_YEARS

    def __post_init__(self) -> None:
        if isinstance(self.rate, bool) or not isinstance(self.rate, int | float) or not 0 <= self.rate < MAX_DISCOUNT:
            raise InputError(
                Message(
                    "{--discount} is a share for each year, from 0 to under {most}, such as 0.03 for 3%, not {rate!r}",
                    most=MAX_DISCOUNT,
                    rate=self.rate,
                )
            )
        if isinstance(self.years, bool) or self.years not in range(1, MAX_YEARS + 1):
            raise InputError(
                Message(
                    "{--years} is how many years count, from 1 to {most}, such as 50, not {years!r}",
                    most=MAX_YEARS,
                    years=self.years,
                )
            )

    @property
    def _elapsed(self) -> Array:
        return np.arange(1, self.years + 1)

    @property
    def _factors(self) -> Array:
        return (1.0 + self.rate) ** -self._elapsed

    @property
    def annuity(self) -> float:
        """The present value of 1 in every year."""
        return float(self._factors.sum())

    def shares(self, dates: list[float]) -> list[float]:
        """Of the annuity, for the amount at each of these rising dates. Between them it is linear, and then level."""
        calendar = dates[0] + self._elapsed
        return [float(self._factors @ np.interp(calendar, dates, own)) / self.annuity for own in np.eye(len(dates))]
