"""What the statistics need of a campaign's runs, wherever those are kept."""

from collections.abc import Mapping
from typing import Protocol

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.estimators.columns import Column, Lengths
from mlmf_hpc.sampling.streams import Sampler
from mlmf_hpc.sources.cell_runs import CellRuns
from mlmf_hpc.sources.damage import Damage
from mlmf_hpc.store.stages import Stages


class FieldRuns(CellRuns, Protocol):
    """One field's runs, on the result's grid."""

    @property
    def damages(self) -> Mapping[str, Damage]:
        """Those of its totals that are one, by name."""

    def units_of(self, total: Output) -> str | None: ...

    def warnings_before_any_run(self) -> list[str]: ...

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
