"""Stream names, for the statistics that still parse them."""

from mlmf_hpc.sampling.roles import CANDIDATES, Stream
from mlmf_hpc.sampling.streams import CANDIDATE_SAMPLES, Sampler

__all__ = ["CANDIDATES", "CANDIDATE_SAMPLES", "Sampler"]
UNWEIGHTED, STAGE, FREE, CHOSEN, IMPORTED = "unweighted", "stage", "-free", "-chosen", "imported"


def is_sobol(stream: str, by_default: bool) -> bool:
    return Stream(stream).is_sobol(by_default)


def is_representative(stream: str) -> bool:
    return Stream(stream).is_representative
