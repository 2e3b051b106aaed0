"""Checking the keys of a command model's reader before any run, and filling in their defaults."""

from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.config.models import ProgramSpec
from mlmf_hpc.config.outputs import Output
from mlmf_hpc.config.readers import QUANTITY_UNITS, Reader, format_by_ending
from mlmf_hpc.errors import InputError
from mlmf_hpc.fields import units


def completed(campaign: Campaign, spec: ProgramSpec, reader: Reader, name: str) -> Reader:
    where = f"{campaign.place(spec)}: the reader of {name}"
    output = next(output for output in campaign.returned if output.name == name)
    place = output.place
    own = spec.outputs.get(name, Reader())
    idle = _idle_keys(reader, output)
    for key, reason in idle.items():
        is_idle_for_all = all(key in _idle_keys(spec.reader_of(other.name), other) for other in campaign.returned)
        if getattr(own, key) is not None or is_idle_for_all:
            raise InputError(f"{where} has {key}, which {reason}; leave it out")
    reader = reader.model_copy(update=dict.fromkeys(idle))
    if own.quantity:  # The variable of all outputs is not that of this quantity.
        reader = reader.model_copy(update={"variable": own.variable})
    if reader.quantity:
        return _with_quantity(reader.over(Reader(at=place)), output, where)

    if (reader.format or format_by_ending(str(reader.file))) == "geotiff":
        reader = reader.over(Reader(variable=1, coordinates=("x", "y") if reader.at or place else None))
    reader = reader.over(Reader(variable=output.key))
    if reader.coordinates or reader.is_of_a_map:
        reader = reader.over(Reader(at=place))
    entries = len(reader.at or ())
    if reader.coordinates:
        is_complete = entries == len(reader.coordinates) or (output.field and not reader.at)
    else:
        is_complete = entries != 1 or output.field  # A map's coordinates can be found.
    if not is_complete:
        raise InputError(f"{where} needs both at and coordinates, with one entry each for a line and two for a map")
    return reader


def _idle_keys(reader: Reader, output: Output) -> dict[str, str]:
    """The keys that are set and cannot apply to this output, each with the reason."""
    reasons = {}
    if reader.quantity:
        reasons["coordinates"] = reasons["index"] = "cannot go with quantity, since that finds the grid itself"
        is_series = output.field and (reader.at or output.place)
        if reader.quantity != "level" or is_series:
            reasons["over_time"] = f"cannot apply to {'a series' if is_series else reader.quantity}"
        if isinstance(reader.dry, str) and reader.dry != "bed":
            reasons["dry"] = "is a number beside quantity, since a dry place gives its bed by itself"
        if reader.quantity == "max_depth" and reader.dry:
            reasons["dry"] = "cannot apply to a depth, since that is 0 where dry"
    else:
        reasons["wet_depth"] = "is for a quantity"
        if not output.field:
            reasons["bed"] = "is for a field of depths"
        if not (output.field or reader.at or output.place):
            reasons["crs"] = "is for a map, or a place on one"
    return {key: reason for key, reason in reasons.items() if getattr(reader, key) is not None}


def _with_quantity(reader: Reader, output: Output, where: str) -> Reader:
    quantity = str(reader.quantity)
    if quantity == "runup":
        raise InputError(f"{where} has the quantity runup, which is for xbeach and sfincs; choose another")
    if len(reader.at or ()) == 1 or not (reader.at or output.field):
        raise InputError(f"{where} needs a place; give the output x and y, or field = true for the whole map")
    if output.field and reader.at and quantity != "level":
        raise InputError(f"{where} has a place, so the field is the series of levels there, and has no {quantity}")
    given = QUANTITY_UNITS[quantity]
    if not output.field and units.factor(given, output.units) != 1:
        raise InputError(f'{where} gives {quantity} in {given}, and not in {output.units}; set units = "{given}"')
    return reader
