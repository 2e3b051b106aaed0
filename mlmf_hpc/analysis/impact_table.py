"""A campaign's table of impacts: which damages it has, and which rows."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mlmf_hpc.analysis.impact_differences import ImpactDifferences
from mlmf_hpc.analysis.impacts import Impacts
from mlmf_hpc.analysis.maps import MAX_LAYERS, readable_runs
from mlmf_hpc.analysis.request import Request
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.arrays import Array
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.errors import InputError, some, suggest
from mlmf_hpc.fields.grid import GridError
from mlmf_hpc.impacts import zones
from mlmf_hpc.impacts.inventory import TextCells
from mlmf_hpc.messages import Message
from mlmf_hpc.planning.study import Study
from mlmf_hpc.sources.alternatives.cells import ContrastField
from mlmf_hpc.sources.damage import Damage


class ImpactTable(NamedTuple):
    columns: dict[str, Array | TextCells]  # the file's own, and then the results
    own_names: list[str]
    shapes: Array | None  # as well-known binary
    points: Array | None  # if there are no shapes
    crs: str
    warnings: list[str]


def impact_table(
    opened: StoredCampaign, request: Request, by: str | None, zone_file: Path | None, total: str | None
) -> ImpactTable:
    if by is not None and zone_file:
        raise InputError(Message("give either {--by} or {--zones}, and not both"))
    if not isinstance(by, str | None):
        raise InputError(Message("{--by} takes the name of one column, not {by!r:.60}", by=by))
    outputs = _chosen_outputs(opened, total)
    request = request.with_target(opened.campaign.target.periods).in_order()
    if request.most_of_a_kind > MAX_LAYERS:
        raise InputError(f"ask for at most {MAX_LAYERS} values of one kind at a time")
    study, lengths = readable_runs(opened, request)
    by_alternative = list(zip(*(_damages(study, output) for output in outputs), strict=True))
    try:
        rows_by_alternative = [_rows(list(damages), by, zone_file) for damages in by_alternative]
    except GridError as error:
        raise InputError(f"{zone_file}: {error}") from None
    damages = by_alternative[-1]
    rows = rows_by_alternative[-1][0]
    _check_same_rows([of_each[0] for of_each in rows_by_alternative], by)

    results: dict[str, Array] = {}
    if rows.noun in ("group", "zone"):
        counted = "pixels" if damages[0].inventory.raster else "buildings"
        results[counted] = np.bincount(rows.members.rows, minlength=rows.members.row_count)
    warnings = []
    for field in dict.fromkeys(str(output.of) for output in outputs):
        warnings += study.runs.fields[field].warnings()
    for position, damage in enumerate(damages):
        own_rows = rows_by_alternative[-1][position]
        target = opened.planner.target
        impacts = Impacts(study, target, lengths, damage, own_rows.members, rows.noun)
        if len(by_alternative) > 1:
            parts = [of_each[position] for of_each in by_alternative]
            members = [of_each[position].members for of_each in rows_by_alternative]
            impacts = ImpactDifferences(study, target, lengths, parts, members, rows.noun)
        for name, values in impacts.columns(request):
            results.setdefault(name, values)
        warnings += [*own_rows.warnings, *impacts.warnings]
    if not opened.campaign.has_rates:
        warnings.append("figures for a year count one event a year; if there are more or fewer, set events_per_year")
    own, renamings = _clear_of(rows.own.columns, list(results))
    warnings = list(dict.fromkeys(warnings + renamings))
    return ImpactTable(own | results, list(own), rows.own.shapes, rows.points, rows.crs, warnings)


def _damages(study: Study, output: Output) -> list[Damage]:
    """One; or for a difference, that of each alternative, with the baseline's last."""
    field = study.runs.fields[str(output.of)]
    parts = field.parts if isinstance(field, ContrastField) else [field]
    return [part.damages[output.name] for part in parts]


def _check_same_rows(by_alternative: list[zones.Rows], by: str | None) -> None:
    """Zones are always the same. Buildings must stand in the same places, and groups have the same names."""
    *others, baseline = by_alternative
    for rows in others if baseline.noun != "zone" else ():
        if by is None:
            is_same = np.array_equal(np.asarray(rows.points), np.asarray(baseline.points))
        else:
            is_same = all(
                map(
                    np.array_equal,
                    map(_cells_of, rows.own.columns.values()),
                    map(_cells_of, baseline.own.columns.values()),
                )
            )
        if not is_same or rows.members.row_count != baseline.members.row_count:
            raise InputError(
                Message(
                    "the two alternatives have different {noun}s, so those have no differences; compare them by "
                    "{--zones}, or list the same ones in both files, with a value of 0 where one is gone",
                    noun=baseline.noun,
                )
            )


def _cells_of(column: Array | TextCells) -> Array:
    return column.words[column.codes] if isinstance(column, TextCells) else np.nan_to_num(column)


def _chosen_outputs(opened: StoredCampaign, total: str | None) -> list[Output]:
    damages = {output.name: output for output in opened.campaign.outputs if output.total == "damage"}
    if not damages:
        raise InputError(
            Message(
                '{root} has no damage; add an output with total = "damage" and repeat `{mlmf run}`',
                root=opened.directory.root,
            )
        )
    if total is None:
        return list(damages.values())
    if total not in damages:
        raise InputError(
            Message("{--total}: there is no damage {name}; {advice}", name=total, advice=suggest(total, damages))
        )
    return [damages[total]]


def _rows(damages: list[Damage], by: str | None, zone_file: Path | None) -> list[zones.Rows]:
    """For each damage. Several share a table only if they have the same rows."""
    if zone_file:
        polygons = zones.ZoneFile(zone_file)
        return [polygons.rows(damage.inventory, damage.field.grid) for damage in damages]
    first = damages[0]
    if not all(np.array_equal(damage.inventory.exposure.points, first.inventory.exposure.points) for damage in damages):
        names = some([damage.output.name for damage in damages], 10)
        raise InputError(Message("{names} are of different buildings; choose one with {--total}", names=names))
    inventory = replace(first.inventory, own=first.load(True).own)
    if by is None:
        return [zones.of_buildings(inventory, first.field.grid)] * len(damages)
    return [zones.of_groups(inventory, first.field.grid, by)] * len(damages)


def _clear_of(
    columns: dict[str, Array | TextCells], results: list[str]
) -> tuple[dict[str, Array | TextCells], list[str]]:
    """With another name for each that a result has, as in a table that was read back in; and warnings of that."""
    taken = {name.casefold() for name in results}
    cleared = {}
    warnings = []
    for name, column in columns.items():
        new_name = name
        while new_name.casefold() in taken:
            new_name += "_given"
        taken.add(new_name.casefold())
        cleared[new_name] = column
        if new_name != name:
            warnings.append(f"the file's own column {name} is written as {new_name}, since that name is taken")
    return cleared, warnings
