"""How each building's or zone's figures differ between alternatives."""

from collections.abc import Collection, Iterator, Sequence

from mlmf_hpc.analysis.difference_layers import DifferenceLayers
from mlmf_hpc.analysis.impacts import Impacts, Rows, chance_in_a_year, empty_rows
from mlmf_hpc.analysis.layers import Layers
from mlmf_hpc.analysis.reported import Asked
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.arrays import Array
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.impacts.losses import Measure, Members
from mlmf_hpc.planning.study import Study
from mlmf_hpc.planning.target import Target
from mlmf_hpc.sources.alternatives.cells import ContrastField
from mlmf_hpc.sources.alternatives.rows import RowContrast
from mlmf_hpc.sources.damage import Damage, RowField
from mlmf_hpc.sources.field_estimation import FieldEstimation


class ImpactDifferences(Impacts):
    """An error of the curves, the values or the floors is the same in all alternatives."""

    _is_signed = True

    def __init__(
        self,
        study: Study,
        target: Target,
        lengths: Lengths,
        damages: Sequence[Damage],
        members: Sequence[Members],
        noun: str = "building",
    ) -> None:
        """`study` is of one contrast. There is a damage for each of its alternatives, and the same rows for each."""
        least_sure = max(damages, key=lambda damage: (damage.log_variance, damage.inventory.floor_std))
        super().__init__(study, target, lengths, least_sure, members[0], noun)
        self._parts = list(zip(damages, members, strict=True))
        field = study.runs.fields[least_sure.field.output.name]
        assert isinstance(field, ContrastField)
        self._contrast = field.contrast

    def columns(self, request: Request) -> Iterator[tuple[str, Array]]:
        """With the sign of the annual damage's difference."""
        annual = f"{self._damage.output.name}_per_year"
        ends = {}
        for name, values in super().columns(request):
            yield name, values
            ends[name] = values
            if name == f"{annual}_high" and self._target.has_statistics:
                signs = 1.0 * (ends[f"{annual}_low"] > 0) - (values < 0)
                yield f"{annual}_sign", signs + 0 * values  # It is NaN where they are.

    def _flood_chances(self) -> Array:
        return self._with_errors(Measure.OVER_FLOOR, Request(exceed=[0.0]), ["exceedance"])["exceedance"]

    def _rows(self, measure: Measure, floor_rise: float) -> Rows:
        parts = [RowField(damage, members, measure, floor_rise) for damage, members in self._parts]
        return RowContrast(parts, [empty_rows(members, measure) for _, members in self._parts], self._contrast)

    def _layers(self, field: FieldEstimation, asked: Asked, statistics: Collection[str], measure: Measure) -> Layers:
        layers = DifferenceLayers(self._study, self._target, field, asked, statistics)
        if measure is Measure.OVER_FLOOR:
            layers.of_chances = lambda chances: chance_in_a_year(chances, asked.events_per_year)
        return layers
