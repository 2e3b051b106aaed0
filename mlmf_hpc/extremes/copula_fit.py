"""Fitting a copula to ranks."""

from dataclasses import asdict, dataclass

import numpy as np
from scipy import stats

from mlmf_hpc.arrays import Array
from mlmf_hpc.extremes.copulas import FAMILIES, Copula
from mlmf_hpc.extremes.likelihood import Maximum, maximise
from mlmf_hpc.extremes.univariate import enough


def ranks(values: Array) -> Array:
    """Ranks scaled to lie strictly between 0 and 1."""
    return np.asarray(stats.rankdata(values) / (len(values) + 1))


def _log_likelihoods(copula: Copula, u: Array, v: Array, threshold: float) -> Array:
    """Censored: of a value below the threshold, only that it is below is used. The copula must be symmetric."""
    if not threshold:
        return copula.log_density(u, v)
    high_u = u > threshold
    high_v = v > threshold
    found = np.full(len(u), np.log(2 * threshold - 1 + copula.both_exceed(threshold, threshold)))
    found[high_u & high_v] = copula.log_density(u[high_u & high_v], v[high_u & high_v])
    found[high_u ^ high_v] = np.log(copula.conditional(np.array(threshold), np.maximum(u, v)[high_u ^ high_v]))
    return found


@dataclass(frozen=True)
class CopulaFit:
    family: str
    u: Array
    v: Array
    threshold: float
    maximum: Maximum

    @property
    def copula(self) -> Copula:
        return FAMILIES[self.family](*self.maximum.parameters.tolist())

    @property
    def parameters(self) -> dict[str, float]:
        return asdict(self.copula)  # type: ignore[call-overload]

    @property
    def standard_errors(self) -> dict[str, float | None]:
        """Without a threshold, these include the error from using ranks as margins (Genest, Ghoudi and Rivest)."""
        covariance = self.maximum.covariance
        if covariance is not None and not self.threshold:
            influence = self._scores(self.u, self.v)
            for own, (du, dv) in (self.u, (1, 0)), (self.v, (0, 1)):
                step = 1e-3 * np.minimum(own, 1 - own)
                up, down = (self._scores(self.u + s * du * step, self.v + s * dv * step) for s in (1, -1))
                order = np.argsort(-own)
                influence[:, order] += np.cumsum(((up - down) / (2 * step))[:, order], axis=1) / len(own)
            covariance = covariance @ np.atleast_2d(np.cov(influence)) @ covariance * len(self.u)
        errors = [None] * len(self.parameters) if covariance is None else np.sqrt(np.diag(covariance)).tolist()
        return dict(zip(self.parameters, errors, strict=True))

    def _scores(self, u: Array, v: Array) -> Array:
        family = FAMILIES[self.family]
        at = self.maximum.parameters
        steps = 1e-4 * np.eye(len(at))
        return (
            np.array([family(*(at + s)).log_density(u, v) - family(*(at - s)).log_density(u, v) for s in steps]) / 2e-4
        )

    def cautions(self) -> list[str]:
        edge = f"the {self.family} fit is at a limit or its likelihood is flat, so there are no standard errors"
        return [f"{edge}; another family may suit the data better"] if self.maximum.covariance is None else []


def fit_copula(x: Array, y: Array, family: str, threshold: float = 0.0) -> CopulaFit:
    """`threshold` is a probability. Above it the copula is fitted, by censored likelihood."""
    u = ranks(x)
    v = ranks(y)
    kind = FAMILIES[family]
    for own in u, v:
        enough(own[own > threshold], "pairs above the threshold" if threshold else "complete pairs")

    def nllh(parameters: Array) -> float:
        return -float(_log_likelihoods(kind(*parameters), u, v, threshold).sum())

    return CopulaFit(family, u, v, threshold, maximise(nllh, kind.starts, f"the {family} copula"))
