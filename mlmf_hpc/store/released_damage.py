"""The curves and exposures that release 0.2 stored.

It left out floors, merged stacked curves and missed some units, and it kept no copy of the files. So they are read
again where they can be found, and a damage that differs then is corrected, with a warning.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.errors import InputError
from mlmf_hpc.fields.grid import Grid
from mlmf_hpc.impacts.inventory import Curve, Exposure, Inventory, Raster, Reading
from mlmf_hpc.store import array_files
from mlmf_hpc.store.directory import Directory

# In metres. Two readings are compared at these depths, of which the first is quoted if they differ there.
_COMPARED_DEPTHS = 1.0, 0.1, 0.3, 0.7, 1.7, 3.1, 5.3, 9.0
# Two damages are the same within this share, which allows for single precision.
_ALIKE = 1e-6


def _is_stored(directory: Directory, total: Output) -> bool:
    """A field of that name may have left its terrain there."""
    path = directory.given_file(total.inventory_name)
    return path.exists() and bool(array_files.read(path, array_files.RUN_AGAIN, lambda key: key == "pixel"))


def is_all_there_is(directory: Directory, output: Output) -> bool:
    """Whether no later release has recorded this damage."""
    return (
        output.total == "damage"
        and not directory.inventory(output.inventory_name).exists()
        and _is_stored(directory, output)
    )


def read(directory: Directory, total: Output) -> Inventory:
    stored = array_files.read(directory.given_file(total.inventory_name), array_files.RUN_AGAIN)
    points = stored["points"]
    curves = [Curve.through(str(row + 1), stored["depths"], shares) for row, shares in enumerate(stored["shares"])]
    return Inventory(
        file_name=Path(total.exposure_keys.file).name,
        curves=curves,
        exposure=Exposure(points, stored["crs"], np.zeros(len(points)), stored["values"][None], stored["curves"][None]),
        reading=Reading({}, "m", "share" if stored["shares"].max() <= 1 else "amount"),
        raster=_raster(points, stored["pixel"], stored["crs"]) if stored["pixel"].any() else None,
    )


def _raster(centres: Array, pixel: Array, crs: str) -> Raster:
    """The least that has these pixels. `pixel` has the steps from one column to the next, and from one row."""
    steps = np.rint((centres - centres[0]) @ np.linalg.inv(pixel))
    x, y = centres[0] + (steps.min(axis=0) - 0.5) @ pixel
    columns, rows = (np.ptp(steps, axis=0) + 1).astype(int).tolist()
    (a, d), (b, e) = pixel
    return Raster(Grid((rows, columns), affine=(a, b, x, d, e, y), crs=crs or None), window=(0, rows, 0, columns))


def _as_it_computed(stored: Inventory, metres: float) -> Inventory:
    """It compared a curve's depths with the model's numbers, whatever their unit."""
    return replace(stored, curves=[curve._replace(depths=curve.depths * metres) for curve in stored.curves])


def corrected(
    directory: Directory, campaign: Campaign, total: Output, metres: float, read_again: Callable[[], Inventory]
) -> Inventory:
    """For a directory that no later release has run."""
    stored = read(directory, total)
    as_it_computed = _as_it_computed(stored, metres)
    files = " and ".join(total.files)
    if not all((campaign.folder / name).exists() for name in total.files):
        doubt = f"release 0.2 read {files}, and left out any floor heights; put them back to have that checked"
        return _with_correction(stored, as_it_computed).warning_of(doubt)
    try:
        today = read_again()
    except InputError as error:
        return as_it_computed.warning_of(f"it is as release 0.2 computed it, which may be wrong, since {error}")
    if not _is_of_the_same_files(today, stored):
        return as_it_computed.warning_of(f"{files} have changed since it was run; `mlmf run` uses the changes")
    if stored.raster:
        today = replace(today, exposure=stored.exposure, raster=stored.raster)
    return _with_correction(today, as_it_computed)


def with_any_correction(today: Inventory, directory: Directory, total: Output, metres: float) -> Inventory:
    """For a directory that has been run since. The warning stays for as long as the files do."""
    if not _is_stored(directory, total):
        return today
    stored = read(directory, total)
    if not _is_of_the_same_files(today, stored):
        return today
    return _with_correction(today, _as_it_computed(stored, metres))


def _is_of_the_same_files(today: Inventory, stored: Inventory) -> bool:
    """Whether they have the same numbers, whatever those were taken to mean."""
    damages = np.concatenate([curve.damages for curve in today.curves])
    stored_damages = np.concatenate([[0], *(curve.damages for curve in stored.curves)])
    if not np.isin(damages.astype(np.float32), stored_damages.astype(np.float32)).all():
        return False
    if stored.raster or today.raster:
        return bool(stored.raster and today.raster)
    if not np.array_equal(today.exposure.points, stored.exposure.points):
        return False
    values = stored.exposure.values[0]
    return bool((values == 1).all()) or np.array_equal(today.exposure.values[0], values)


def _with_correction(today: Inventory, before: Inventory) -> Inventory:
    today = replace(today, is_of_an_earlier_release=True)
    if before.raster:  # Today's may hold only some of its pixels.
        before = replace(before, exposure=today.exposure)
    for depth in _COMPARED_DEPTHS:
        now = today.damage_under(depth)
        then = before.damage_under(depth)
        if abs(now - then) > _ALIKE * max(now, then):
            return today.warning_of(
                f"it is corrected, since release 0.2 misread its files or their units. Under {depth:g} m of water it "
                f"is {now:,.6g}, and was {then:,.6g}. `mlmf check` shows how they are read"
            )
    return today
