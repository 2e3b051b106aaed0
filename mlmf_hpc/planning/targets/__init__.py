"""The kinds of target. To add one, write a `Target` and list it in `TARGETS`."""

from mlmf_hpc.planning.target import Target
from mlmf_hpc.planning.targets.accuracy import Accuracy
from mlmf_hpc.planning.targets.census import EveryRow, OneSample
from mlmf_hpc.planning.targets.fixed_samples import FixedSamples
from mlmf_hpc.planning.targets.return_level import ReturnLevelAccuracy
from mlmf_hpc.planning.targets.sensitivity import Sensitivity
from mlmf_hpc.planning.targets.tail_differences import TailDifferences

# A campaign gets the first that applies to it.
TARGETS: list[type[Target]] = [
    EveryRow,
    OneSample,
    FixedSamples,
    Sensitivity,
    TailDifferences,
    ReturnLevelAccuracy,
    Accuracy,
]
