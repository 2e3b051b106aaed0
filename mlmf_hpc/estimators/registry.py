"""The estimators by name. To add one, implement `Estimator` and list it in `ESTIMATORS`."""

from collections.abc import Callable

from mlmf_hpc.estimators import nested
from mlmf_hpc.estimators.blue import Blue
from mlmf_hpc.estimators.columns import Hierarchy
from mlmf_hpc.estimators.protocol import Estimator
from mlmf_hpc.tuning import Tuning

ESTIMATORS: dict[str, Callable[[Hierarchy, Tuning], Estimator]] = {
    "mc": nested.monte_carlo,
    "mlmc": nested.multilevel,
    "mlmf": nested.multilevel_multifidelity,
    "mfmc": nested.multifidelity,
    "mlblue": Blue,
}
