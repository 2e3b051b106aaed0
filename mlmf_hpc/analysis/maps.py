"""Maps of a field's statistics, with the extents of its floods."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mlmf_hpc.analysis.difference_layers import DifferenceLayers
from mlmf_hpc.analysis.hazard import MapAccuracy, flooded_area
from mlmf_hpc.analysis.layers import ENDS, Layer, Layers
from mlmf_hpc.analysis.reported import Asked
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.analysis.weighting import Weighting
from mlmf_hpc.arrays import Array
from mlmf_hpc.errors import InputError
from mlmf_hpc.estimators.columns import Lengths
from mlmf_hpc.inference.statistics.indicator import Exceeds
from mlmf_hpc.messages import Message
from mlmf_hpc.planning.study import Study
from mlmf_hpc.planning.target import Target
from mlmf_hpc.sources.alternatives.cells import ContrastField

# Of one kind. It is far more than anyone looks at, and a tile of all maps still fits in memory.
MAX_LAYERS = 100


def readable_runs(opened: StoredCampaign, request: Request, lengths: Lengths | None = None) -> tuple[Study, Lengths]:
    """Those from which this can be estimated. Raises InputError if there are none."""
    planner = opened.planner
    readable = planner.readable(lengths or opened.lengths())
    if readable is None:
        raise InputError(
            Message("{root} has too few runs for an estimate; `{mlmf resume}` runs more", root=opened.directory.root)
        )
    request.check_against(planner.target)
    Weighting.of(*readable)  # It refuses inputs that the runs cannot be reweighted to.
    return readable


def _is_a_difference(study: Study, name: str) -> bool:
    return isinstance(study.runs.fields[name], ContrastField)


def _with_target(study: Study, name: str, request: Request) -> Asked:
    """The chance of exceeding the target's threshold is the one on which the campaign stopped."""
    rate = study.campaign.rate
    threshold = study.threshold_of(name)
    of_target = study.integrands_of_fields[name]
    if threshold not in request.exceed or not isinstance(of_target, Exceeds) or _is_a_difference(study, name):
        return Asked(request, rate)
    others = [other for other in request.exceed if other != threshold]
    return Asked(replace(request, exceed=others), rate, of_target)


class Maps(Layers):
    """Of one field. Nothing is computed until `tiles` is called."""

    def __init__(self, study: Study, target: Target, lengths: Lengths, name: str, request: Request) -> None:
        request = request.in_order()
        asked = _with_target(study, name, request)
        super().__init__(study, target, study.outputs(lengths).field(name), asked, request=request)
        self.thresholds = tuple(request.exceed)
        self.probabilities = tuple(request.quantiles)
        self.periods = tuple(request.return_periods)
        # Deeper than this, a cell is in a return period's flooded extent.
        self.flood_depth = max(min(self.thresholds, default=self.lower), self.lower)
        self._extents = np.zeros((len(ENDS), len(self.periods)))

    @classmethod
    def of(cls, opened: StoredCampaign, request: Request, lengths: Lengths | None = None) -> list["Maps"]:
        """One for each field. The target's thresholds are added to those that are asked for."""
        request = request.with_target(opened.campaign.target.periods)
        if not opened.campaign.fields:
            raise InputError(f"{opened.directory.root} has no fields; give an output field = true")
        if request.most_of_a_kind > MAX_LAYERS:
            raise InputError(f"ask for at most {MAX_LAYERS} maps of one kind at a time")
        study, lengths = readable_runs(opened, request, lengths)
        names = [output.name for output in opened.campaign.fields]
        of_target = [threshold for threshold in map(study.threshold_of, names) if threshold is not None]
        request = replace(request, exceed=[*request.exceed, *of_target])
        kind = DifferenceMaps if _is_a_difference(study, names[0]) else cls
        return [kind(study, opened.planner.target, lengths, name, request) for name in names]

    def attributes(self, layer: Layer) -> dict[str, str]:
        """What a file says of a layer."""
        attributes = {"long_name": f"{self.output.name}: {layer.description}"}
        if layer.units:
            attributes["units"] = layer.units
        return attributes

    def tiles(self) -> Iterator[tuple[range, dict[str, Array]]]:
        self._extents[:] = 0
        for span, tile in super().tiles():
            if self.has_extents:
                cells = np.flatnonzero(np.isfinite(tile["mean"]))
                levels = np.array([tile[f"return_level{end}"][:, cells] for end in ENDS])
                self._extents += flooded_area(self.grid, span.start + cells, levels, self.flood_depth)
            yield span, tile

    @property
    def has_extents(self) -> bool:
        return bool(self.periods) and self.grid.is_map and math.isfinite(self.flood_depth)

    def extents(self) -> dict[str, Array]:
        """By the end of a layer's name: the area that each period floods in the maps that `tiles` has made."""
        return dict(zip(ENDS, self._extents, strict=True))

    def rows(self) -> Iterator[tuple[slice, dict[str, Array]]]:
        """As `tiles`, but cut at the ends of the grid's rows, and in the grid's shape."""
        row_shape = self.grid.shape[1:]
        row_size = math.prod(row_shape)
        rows_done = 0
        left_over: dict[str, Array] = {}
        for span, tile in self.tiles():
            if left_over:
                tile = {name: np.concatenate([left_over[name], values], axis=-1) for name, values in tile.items()}
            count = span.stop // row_size - rows_done
            left_over = {name: values[..., count * row_size :] for name, values in tile.items()}
            if count:
                whole_rows = {
                    name: values[..., : count * row_size].reshape(*values.shape[:-1], count, *row_shape)
                    for name, values in tile.items()
                }
                yield slice(rows_done, rows_done + count), whole_rows
                rows_done += count

    def whole(self) -> dict[str, Array]:
        """Every layer, in the grid's shape."""
        return {name: values.reshape(*values.shape[:-1], *self.grid.shape) for name, values in self.flat().items()}

    def accuracy_warnings(self) -> list[str]:
        """Levels that are not given are counted cell by cell, among the other `warnings`."""
        if not self.periods:
            return []
        return MapAccuracy(self._study, self._field, self.periods).warnings(of_missing_maps=False)

    def warnings(self) -> list[str]:
        """Of the maps that `tiles` has made."""
        of_cells = self.doubts(lambda count: f"in up to {count:,} of {self.grid.active_cells:,} cells")
        return self.accuracy_warnings() + of_cells


class DifferenceMaps(DifferenceLayers, Maps):
    """Of one field in one alternative, less the same in another."""

    @property
    def has_extents(self) -> bool:
        return False

    def accuracy_warnings(self) -> list[str]:
        return []
