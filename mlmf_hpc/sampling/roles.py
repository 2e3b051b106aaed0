"""What a stream is for. A stream's name says so, and those names are stored, so they never change."""

import functools
from enum import Enum, auto


class Role(Enum):
    ESTIMATE = auto()  # samples for an estimator's levels or groups
    STAGE = auto()  # fresh samples, drawn after an emulator or a proposal was frozen
    SCOUTING = auto()  # samples of the inputs' own distributions, whatever their proposals
    CANDIDATES = auto()  # the samples from which an emulator's training runs are chosen
    TRAINING = auto()  # samples that were chosen to explore, to train or to probe, and so enter no mean
    EMULATOR_MEAN = auto()  # Sobol points at which only an emulator is evaluated
    IMPORTED = auto()  # runs that were made elsewhere, and are not drawn


_STAGE_PREFIX = "stage"
_GROUP_PREFIX = "group-"
_IMPORTED_PREFIX = "imported"
_TRAINING_SUFFIX = "-chosen"
_PROBES_SUFFIX = "-probes"
_EMULATOR_MEAN_SUFFIX = "-free"
_SCOUTING_NAME = "unweighted"
_CANDIDATES_NAME = "stage-candidates"


@functools.cache
def _role_of(name: str) -> Role:
    if name.endswith(_EMULATOR_MEAN_SUFFIX):
        return Role.EMULATOR_MEAN
    if name.endswith((_TRAINING_SUFFIX, _PROBES_SUFFIX)):
        return Role.TRAINING
    if name == _CANDIDATES_NAME:
        return Role.CANDIDATES
    if name.startswith(_STAGE_PREFIX):
        return Role.STAGE
    if name.startswith(_IMPORTED_PREFIX):
        return Role.IMPORTED
    if name == _SCOUTING_NAME:
        return Role.SCOUTING
    return Role.ESTIMATE


class Stream(str):
    """The name of an endless sequence of input samples."""

    __slots__ = ()

    @classmethod
    def of_stage(cls, number: int, digest: str, is_training: bool) -> "Stream":
        suffix = _TRAINING_SUFFIX if is_training else ""
        return cls(f"{_STAGE_PREFIX}{number}-{digest}{suffix}")

    @classmethod
    def of_imported_runs(cls, digest: str) -> "Stream":
        return cls(f"{_IMPORTED_PREFIX}-{digest}")

    @classmethod
    def of_group(cls, digest: str) -> "Stream":
        return cls(_GROUP_PREFIX + digest)

    @property
    def stage_number(self) -> int:
        """Of one that came from `of_stage`."""
        return int(self.removeprefix(_STAGE_PREFIX).partition("-")[0])

    @property
    def is_of_group(self) -> bool:
        """Whether MLBLUE began it for a group of models and levels."""
        return self.startswith(_GROUP_PREFIX)

    @property
    def role(self) -> Role:
        return _role_of(self)

    @property
    def has_stage(self) -> bool:
        """Whether a stored stage says how its samples are drawn."""
        return self.role in (Role.STAGE, Role.TRAINING)

    @property
    def is_representative(self) -> bool:
        """Whether its samples are drawn as an estimate's are, and so show what another stream may have missed."""
        return self.role not in (Role.SCOUTING, Role.TRAINING)

    def is_sobol(self, by_default: bool) -> bool:
        """A stage has few runs, of any number, so they are drawn at random whatever the campaign's sampler."""
        if self.role is Role.EMULATOR_MEAN:
            return True
        return by_default and not self.has_stage and self.role is not Role.CANDIDATES

    def for_emulator_mean(self) -> "Stream":
        """Sobol points with the same distribution."""
        return Stream(self + _EMULATOR_MEAN_SUFFIX)

    def for_probes(self) -> "Stream":
        """The chosen samples that check the emulator of this stream's stage."""
        return Stream(self + _PROBES_SUFFIX)

    def origin(self) -> "Stream":
        """Itself, unless it came from `for_emulator_mean` or `for_probes`."""
        return Stream(self.removesuffix(_EMULATOR_MEAN_SUFFIX).removesuffix(_PROBES_SUFFIX))


SCOUTING = Stream(_SCOUTING_NAME)
CANDIDATES = Stream(_CANDIDATES_NAME)
# Sobol points of the inputs that belong to no stage, for a look at where the inputs lie.
SOBOL_POINTS = Stream("").for_emulator_mean()
