"""What `check` shows of each damage: how its files were read, and how they lie on the model's grid."""

from dataclasses import dataclass

import numpy as np

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.fields import projection
from mlmf_hpc.sources.alternatives.cells import where_they_apply
from mlmf_hpc.sources.damage import Damage
from mlmf_hpc.sources.stored_fields import StoredField
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.runs import Store


@dataclass(frozen=True)
class CurveRead:
    name: str
    buildings: int  # that follow it
    at_one_metre: float  # above the floor: a share, or else in the file's `damage_units`


@dataclass(frozen=True)
class DamageRead:
    exposure: str  # the file's name
    buildings: int  # of a raster, the pixels that have a value and lie under the model
    is_raster: bool
    total_value: float | None  # in m² for curves for each m², and None for curves of amounts
    share_on_grid: float  # of that value
    crs: str
    columns: dict[str, str]  # that were used, by their key
    floor_units: str | None
    floors: tuple[float, float]  # the lowest and the highest, in metres
    curve_units: str  # of the depths in the file
    damage_units: str
    curves: list[CurveRead]


def check_fields(campaign: Campaign, directory: Directory) -> tuple[dict[str, DamageRead], list[str]]:
    """By output; and the warnings about terrains and damages. The directory has a run on each grid that was tried."""
    damages: dict[str, DamageRead] = {}
    warnings = []
    store = Store(directory)
    for output in campaign.fields:
        field = StoredField(campaign, store, output)
        damages |= {name: _described(damage) for name, damage in field.damages.items()}
        by_alternative = {}
        for alternative in campaign.alternatives:
            other = StoredField(campaign.whole.in_alternative(alternative), store, alternative.output(output.name))
            for name, damage in other.damages.items():
                if _described(damage) not in damages.values():
                    damages[f"{name} ({alternative.label})"] = _described(damage)
            by_alternative[alternative] = other.warnings_before_any_run()
        warnings += where_they_apply(by_alternative) if by_alternative else field.warnings_before_any_run()
    return damages, list(dict.fromkeys(warnings))


def _described(damage: Damage) -> DamageRead:
    inventory = damage.inventory
    exposure = inventory.exposure
    reading = inventory.reading
    counts = np.bincount(exposure.curves[exposure.values > 0], minlength=len(inventory.curves))
    values = exposure.values[:1] if reading.damage_units.startswith("per") else exposure.values
    return DamageRead(
        exposure=inventory.file_name,
        buildings=len(exposure.points),
        is_raster=inventory.raster is not None,
        total_value=None if reading.damage_units == "amount" else float(values.sum()),
        share_on_grid=damage.share_on_grid,
        crs=projection.name_of(exposure.crs) if exposure.crs else "the model's coordinates",
        columns=reading.columns,
        floor_units=reading.floor_units,
        floors=(float(exposure.floors.min()), float(exposure.floors.max())),
        curve_units=reading.curve_units,
        damage_units=reading.damage_units,
        curves=[
            CurveRead(curve.name, int(count), float(curve.at(np.ones(1))[0]))
            for curve, count in zip(inventory.curves, counts, strict=True)
        ],
    )
