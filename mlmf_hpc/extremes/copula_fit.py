"""Fitting a copula to ranks, by maximum pseudo-likelihood (Genest, Ghoudi and Rivest 1995)."""

from dataclasses import asdict, dataclass

import numpy as np
from scipy import stats

from mlmf_hpc.arrays import Array
from mlmf_hpc.extremes.copulas import FAMILIES, Copula
from mlmf_hpc.extremes.likelihood import LikelihoodMaximum, maximise
from mlmf_hpc.extremes.univariate import require_enough


def ranks(values: Array) -> Array:
    """Pseudo-observations: ranks scaled to lie strictly between 0 and 1."""
    return np.asarray(stats.rankdata(values) / (len(values) + 1))


def _log_likelihoods(copula: Copula, u: Array, v: Array, threshold: float) -> Array:
    """Each pair's term of the censored likelihood (Ledford and Tawn 1996). The copula must be symmetric.

    Of a value below the threshold, only that it is below is used.
    """
    if not threshold:
        return copula.log_density(u, v)
    both_above = (u > threshold) & (v > threshold)
    one_above = (u > threshold) ^ (v > threshold)
    probability_both_below = 2 * threshold - 1 + copula.both_exceed(threshold, threshold)
    terms = np.full(len(u), np.log(probability_both_below))
    terms[both_above] = copula.log_density(u[both_above], v[both_above])
    terms[one_above] = np.log(copula.conditional(np.array(threshold), np.maximum(u, v)[one_above]))
    return terms


@dataclass(frozen=True)
class CopulaFit:
    family: str
    u: Array  # the pseudo-observations of the first variable
    v: Array
    threshold: float  # a probability; 0 if nothing is censored
    maximum: LikelihoodMaximum

    @property
    def copula(self) -> Copula:
        return FAMILIES[self.family](*self.maximum.parameters.tolist())

    @property
    def parameters(self) -> dict[str, float]:
        return asdict(self.copula)  # type: ignore[call-overload]

    @property
    def standard_errors(self) -> dict[str, float | None]:
        """Without a threshold, these include the error from using ranks as margins, by a sandwich estimator."""
        covariance = self.maximum.covariance
        if covariance is None:
            return dict.fromkeys(self.parameters)
        if not self.threshold:
            covariance = covariance @ np.atleast_2d(np.cov(self._influences())) @ covariance * len(self.u)
        return dict(zip(self.parameters, np.sqrt(np.diag(covariance)).tolist(), strict=True))

    def _influences(self) -> Array:
        """By parameter and pair: the pair's score, plus its effect on the other scores through their ranks."""
        u = self.u
        v = self.v
        u_step = 1e-3 * np.minimum(u, 1 - u)
        v_step = 1e-3 * np.minimum(v, 1 - v)
        scores_by_u = (self._scores(u + u_step, v) - self._scores(u - u_step, v)) / (2 * u_step)
        scores_by_v = (self._scores(u, v + v_step) - self._scores(u, v - v_step)) / (2 * v_step)
        influences = self._scores(u, v)
        for margin, derivatives in (u, scores_by_u), (v, scores_by_v):
            # A value adds to the rank of each value that is at least as high.
            highest_first = np.argsort(-margin)
            influences[:, highest_first] += np.cumsum(derivatives[:, highest_first], axis=1) / len(margin)
        return influences

    def _scores(self, u: Array, v: Array) -> Array:
        """The derivatives of the log density in the parameters, by parameter and pair."""
        family = FAMILIES[self.family]
        estimate = self.maximum.parameters
        step = 1e-4
        differences = []
        for shift in step * np.eye(len(estimate)):
            above = family(*(estimate + shift)).log_density(u, v)
            below = family(*(estimate - shift)).log_density(u, v)
            differences.append(above - below)
        return np.array(differences) / (2 * step)

    def cautions(self) -> list[str]:
        if self.maximum.covariance is not None:
            return []
        return [
            f"the {self.family} fit is at a limit or its likelihood is flat, so there are no standard errors; "
            "another family may suit the data better"
        ]


def fit_copula(x: Array, y: Array, family: str, threshold: float = 0.0) -> CopulaFit:
    """`threshold` is a probability. Above it the copula is fitted, by censored likelihood."""
    u = ranks(x)
    v = ranks(y)
    copula_class = FAMILIES[family]
    what = "pairs above the threshold" if threshold else "complete pairs"
    for margin in u, v:
        require_enough(margin[margin > threshold], what)

    def nllh(parameters: Array) -> float:
        return -float(_log_likelihoods(copula_class(*parameters), u, v, threshold).sum())

    return CopulaFit(family, u, v, threshold, maximise(nllh, copula_class.starts, f"the {family} copula"))
