"""The learners. To add one, write a `Learner` and list it in `LEARNERS`."""

from mlmf_hpc.planning.learner import Learner
from mlmf_hpc.planning.learners.automatic import SearchIfRare
from mlmf_hpc.planning.learners.emulator import EmulatorLearner
from mlmf_hpc.planning.learners.hazard import AimedMeans, HazardMaps
from mlmf_hpc.planning.learners.proposal import ProposalLearner

# A campaign gets the first that applies to it.
LEARNERS: list[type[Learner]] = [AimedMeans, HazardMaps, SearchIfRare, ProposalLearner, EmulatorLearner, Learner]
