"""A margin as the highest of several Gaussian processes, one for each way of failing.

Each has a scale of its own, so a way whose margin is in metres does not hide one whose margin is a ratio.
"""

import numpy as np

from mlmf_hpc.arrays import Array, ratio
from mlmf_hpc.emulation.gaussian_process import GaussianProcess, fit_hyperparameters
from mlmf_hpc.tuning import Tuning

# The times that runs are moved to the process that predicts them highest. Few move after that.
_REASSIGNMENTS = 2


class Experts:
    def __init__(self, features: Array, latent: Array, members: Array, hyperparameters: Array) -> None:
        """`members` gives each run's process, and `hyperparameters` has a row for each process."""
        self.members = members
        self.hyperparameters = hyperparameters
        self._features = features
        self._values = [latent[members == expert, None] for expert in range(len(hyperparameters))]
        self._processes = [GaussianProcess(own, features[members == k]) for k, own in enumerate(hyperparameters)]
        pairs = list(zip(self._processes, self._values, strict=True))
        self._coefficients = [process.coefficients(values)[:, 0] for process, values in pairs]
        self._signal_variances = [process.signal_variance(values).item() for process, values in pairs]

    @classmethod
    def fitted(cls, features: Array, latent: Array, members: Array, tuning: Tuning) -> "Experts":
        """Runs whose member is -1 belong to none."""
        rows = [members == expert for expert in range(members.max() + 1)]
        hyperparameters = [fit_hyperparameters(features[own], latent[own, None], tuning) for own in rows]
        return cls(features, latent, members, np.array(hyperparameters))

    def _each(self, features: Array) -> Array:
        pairs = zip(self._processes, self._coefficients, strict=True)
        return np.array([process.basis(features) @ coefficients for process, coefficients in pairs])

    def predict(self, features: Array) -> Array:
        return self._each(features).max(axis=0)

    def predict_with_deviation(self, features: Array, least_share: float) -> tuple[Array, Array]:
        """The deviation is that of the highest process, and at least this share of its runs' spread."""
        bases = [process.basis(features) for process in self._processes]
        each = np.array([basis @ own for basis, own in zip(bases, self._coefficients, strict=True)])
        variances = np.empty(len(features))
        for expert, process in enumerate(self._processes):
            rows = each.argmax(axis=0) == expert
            expected = process.predictive_variance(features[rows], bases[expert][rows]) * self._signal_variances[expert]
            variances[rows] = expected + least_share**2 * self._values[expert].var()
        return each.max(axis=0), np.sqrt(variances)

    def leave_one_out(self) -> Array:
        """What each process gives for each run, without that run, as (processes, runs)."""
        each = self._each(self._features)
        for expert, process in enumerate(self._processes):
            each[expert, self.members == expert] = process.leave_one_out(self._values[expert])[:, 0]
        return each

    def covariances(self, features: Array) -> list[tuple[Array, float]]:
        """For each process, its predictive covariance among the points at which it is highest, and its nugget."""
        highest = self._each(features).argmax(axis=0)
        return [
            (process.predictive_covariance(features) * np.outer(highest == expert, highest == expert), process.nugget)
            for expert, process in enumerate(self._processes)
        ]


def fit_experts(features: Array, latent: Array, planes: Array, tuning: Tuning) -> Experts | None:
    """They begin as the groups of planes that face the same way. None if the runs show only one."""
    least_runs = planes.shape[1] + 1
    members = _grouped(planes, (features @ planes[:, :-1].T + planes[:, -1]).argmax(axis=1), least_runs, tuning)
    for step in range(_REASSIGNMENTS + 1):
        kept = np.flatnonzero(np.bincount(members[members >= 0], minlength=1) >= least_runs)
        if len(kept) < 2:
            return None
        members = np.where(np.isin(members, kept), np.searchsorted(kept, members), -1)
        experts = Experts.fitted(features, latent, members, tuning)
        moved = experts.leave_one_out().argmax(axis=0)
        if step == _REASSIGNMENTS or np.array_equal(moved, members):
            break
        members = moved
    return experts


def _grouped(planes: Array, highest: Array, least_runs: int, tuning: Tuning) -> Array:
    """For each run, the group of its highest plane. The plane with the most runs leads each group."""
    directions = ratio(planes[:, :-1], np.linalg.norm(planes[:, :-1], axis=1, keepdims=True))
    counts = np.bincount(highest, minlength=len(planes))
    groups = np.full(len(planes), -1)
    leaders: list[int] = []
    for plane in np.argsort(-counts, kind="stable")[: np.sum(counts >= least_runs)]:
        likenesses = directions[leaders] @ directions[plane]
        if likenesses.max(initial=0) < tuning.least_correlation:
            groups[plane] = len(leaders)
            leaders.append(plane)
        else:
            groups[plane] = likenesses.argmax()
    return groups[highest]
