"""How a damage's files were read, in words."""

from mlmf_hpc.control.damage_check import DamageRead
from mlmf_hpc.formatting import Table, counted

# The curves that most buildings follow are listed, up to this many.
_MOST_CURVES = 12
_DAMAGES_IN = {
    "share": "shares of the value",
    "%": "percentages of the value",
    "amount": "amounts for each building",
}


def of_reading(name: str, read: DamageRead) -> list[str | Table]:
    is_per_area = read.damage_units.startswith("per")
    sentence = f"{name}: {read.exposure} has {counted(read.buildings, 'pixel' if read.is_raster else 'building')}"
    if read.is_raster:
        sentence += " at the model"
    if read.total_value is not None:
        sentence += f", of {read.total_value:,.0f} m² in all" if is_per_area else f", worth {read.total_value:,.0f}"
    lines = [f"{sentence}, in {read.crs}. {100 * read.share_on_grid:.4g}% of that lies on the grid."]
    if read.columns:
        lines.append("It gives " + "; ".join(f"{key} from {column}" for key, column in read.columns.items()) + ".")
    lines.append(_floors(read))
    damages = _DAMAGES_IN.get(read.damage_units, f"amounts {read.damage_units}")
    lines.append(f"The curves have depths in {read.curve_units}, and {damages}.")

    curves = sorted(read.curves, key=lambda curve: -curve.buildings)
    rows = []
    for curve in curves[:_MOST_CURVES]:
        damage = f"{100 * curve.at_one_metre:.4g}%"
        if read.damage_units not in ("share", "%"):
            damage = f"{curve.at_one_metre:,.6g}" + (" for each m²" if is_per_area else "")
        rows.append([curve.name, f"{curve.buildings:,}", damage])
    if len(curves) > _MOST_CURVES:
        others = curves[_MOST_CURVES:]
        rows.append([f"{len(others)} more", f"{sum(curve.buildings for curve in others):,}", ""])
    headers = ["Curve", "Pixels" if read.is_raster else "Buildings", "Damage at 1 m above the floor"]
    return ["\n".join(lines), Table(headers, rows)]


def _floors(read: DamageRead) -> str:
    lowest, highest = read.floors
    if read.floor_units is None:
        return f"Floors lie {highest:.3g} m above the ground." if highest else "Floors are level with the ground."
    heights = f"{lowest:.3g}" if lowest == highest else f"{lowest:.3g} to {highest:.3g}"
    return f"Floors are read in {read.floor_units}, and lie {heights} m above the ground."
