"""The directory's copy of what the outputs' own files hold: terrains, and the curves and exposures of damages."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.errors import InputError, message_of
from mlmf_hpc.fields import geotiff, units
from mlmf_hpc.fields.grid import Grid, GridError
from mlmf_hpc.impacts import placing, rasters
from mlmf_hpc.impacts.inventory import Inventory
from mlmf_hpc.models.sources import Source
from mlmf_hpc.store import array_files, inventory_file, released_damage
from mlmf_hpc.store.directory import Directory


def record(directory: Directory, campaign: Campaign, only_new: bool = False) -> None:
    """Nothing is written unless all can be read. A resumed campaign keeps what it has, if its files no longer serve."""
    contents = {}
    for place, output in _outputs_with_files(campaign):
        is_stored = (
            directory.given_file(output.inventory_name).exists() or directory.inventory(output.inventory_name).exists()
        )
        if only_new and is_stored:
            continue
        try:
            contents[output.inventory_name] = _read(campaign, output)
        except (GridError, InputError) as error:
            lacks_originals = not all((campaign.folder / name).exists() for name in output.files)
            is_kept = lacks_originals or released_damage.is_all_there_is(directory, output)
            if campaign.file or not is_stored or not is_kept:
                raise InputError(f"{campaign.file or 'campaign'}: {place}: " + message_of(error)) from None
    for name, content in contents.items():
        if isinstance(content, Grid):
            array_files.write(directory.given_file(name), content.settings())
        else:
            inventory_file.write(directory.inventory(name), content)


def _outputs_with_files(campaign: Campaign) -> list[tuple[str, Output]]:
    """Each with its place in the campaign file. One that several alternatives share comes once."""
    placed = [(f"outputs[{position}]", output) for position, output in enumerate(campaign.outputs)]
    for alternative in campaign.alternatives:
        placed += [(f"in {alternative.label}, outputs.{output.name}", output) for output in alternative.outputs]
    by_name: dict[str, tuple[str, Output]] = {}
    for place, output in placed:
        if output.files:
            by_name.setdefault(output.inventory_name, (place, output))
    return list(by_name.values())


def _read(campaign: Campaign, output: Output) -> Grid | Inventory:
    if output.grid:
        return geotiff.terrain(campaign.folder / output.grid)
    return _read_inventory(campaign, output)


def _read_inventory(campaign: Campaign, total: Output) -> Inventory:
    # pandas takes half a second to import, which a worker should not pay.
    from mlmf_hpc.impacts import reading

    field = next(output for output in campaign.outputs if output.name == total.of)
    field_units = reading.FieldUnits(field.units, campaign.models[0].units_of(field.name))
    read = reading.read(campaign.folder, total.curve_keys, total.exposure_keys, field_units)
    return replace(read, stamps={name: _stamp(campaign.folder / name) for name in total.files})


def _stamp(path: Path) -> list[Any]:
    """Its size, its time of change, and a digest. A raster may be too large to read whole, so it has only its size."""
    if not path.is_file() or path.suffix.lower() in rasters.ENDINGS:
        return [path.stat().st_size, None, None]
    source = Source.of(path)
    return [*source.signature, source.digest]


def _has_changed(path: Path, stamp: list[Any]) -> bool:
    """A file that has gone, or cannot be read, has not."""
    size, changed_at, digest = stamp
    with suppress(OSError):
        if digest is None:
            return path.stat().st_size != size
        return path.exists() and Source(digest, path, (size, changed_at)).has_changed()
    return False


def terrain(directory: Directory, output: Output) -> Grid | None:
    if not output.grid:
        return None
    return Grid.of_settings(array_files.read(directory.given_file(output.inventory_name), array_files.RUN_AGAIN))


def stored_inventory(directory: Directory, total: Output) -> Inventory:
    """As it was recorded, which for a raster may be only its place."""
    if released_damage.is_all_there_is(directory, total):
        return released_damage.read(directory, total)
    return inventory_file.read(directory.inventory(total.inventory_name))


def inventory(
    directory: Directory, campaign: Campaign, total: Output, model: Grid, grid: Grid, with_own_columns: bool = False
) -> Inventory:
    """Ready to be placed on the result's `grid`. `model` is the model's finest, with the units of its depths."""
    metres = units.factor(model.units, "m")
    if released_damage.is_all_there_is(directory, total):
        return released_damage.corrected(directory, campaign, total, metres, lambda: _read_inventory(campaign, total))
    stored = placing.in_system(
        inventory_file.read(directory.inventory(total.inventory_name), with_own_columns), model, grid
    )
    if stored.raster and not rasters.is_read_under(stored.raster, grid):
        stored = rasters.read_under(stored, campaign.folder / total.exposure_keys.file, grid)
        with suppress(OSError):  # A directory that cannot be written to can still be read.
            inventory_file.write(directory.inventory(total.inventory_name), stored)
    for name, stamp in stored.stamps.items():
        if _has_changed(campaign.folder / name, stamp):
            stored = stored.warning_of(
                f"{name} has changed since it was read; `mlmf run` uses that, and keeps the runs"
            )
    return released_damage.with_any_correction(stored, directory, total, metres)
