"""What the statistics need of a campaign's runs, wherever those are kept."""

from collections.abc import Callable, Mapping
from typing import Protocol

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.sampling.streams import Sampler
from mlmf_hpc.store.stages import Stages

# From cells of the result's grid to their values, as (runs, cells), in single precision.
CellReader = Callable[[Array], Array]


class FieldRuns(Protocol):
    """One field's runs, on the result's grid."""

    output: Output

    @property
    def grid(self) -> Grid: ...

    @property
    def is_never_negative(self) -> bool: ...

    def reader(self, column: Column, start: int, stop: int) -> CellReader:
        """A skipped run reads as zeros."""

    def failed(self, column: Column, length: int) -> Array:
        """Which of the first runs were skipped."""

    def units_of(self, total: Output) -> str | None: ...

    def warnings(self) -> list[str]: ...


class CampaignRuns(Protocol):
    sampler: Sampler
    stages: Stages
    width: int  # the number of outputs
    left_out: float  # the probability of the inputs that are never drawn

    @property
    def fields(self) -> Mapping[str, FieldRuns]: ...

    @property
    def imported(self) -> Lengths:
        """The runs that were made elsewhere. They are no random sample, so only an emulator may use them."""

    def imported_inputs(self, column: Column, stop: int) -> Array: ...

    def values(self, column: Column, start: int, stop: int) -> Array:
        """As (runs, outputs). A field stands here as its mean, and a skipped run is a row of NaN."""

    def weights(self, column: Column, start: int, stop: int) -> Array | None:
        """Each run's likelihood ratio. None if the inputs were drawn from their own distributions."""

    def has_failures(self, lengths: Lengths) -> bool:
        """Whether any of these runs was skipped."""

    def available(self, lengths: Lengths) -> Lengths:
        """These lengths, cut to the unbroken runs that exist."""

    def cost(self, column: Column) -> float:
        """Core-seconds for one run: as declared, or else as measured."""

    def measured_cost(self, column: Column) -> float:
        """Core-seconds for one run, whatever the campaign declares."""

    def stored_bytes(self, column: Column) -> float:
        """The disk space for one run."""
