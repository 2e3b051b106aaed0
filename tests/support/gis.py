"""Writing and reading GIS layers, and a flood plain to put buildings on."""

import numpy as np
import pandas as pd
import pyogrio
import pyproj
import shapely
import xarray

from mlmf_hpc import Campaign

UTM = "EPSG:32633"
WEST = 300_000
SOUTH = 5_000_000


def write_layer(path, shapes, columns=None, crs=UTM, **options):
    arrays = {name: pd.Series(values).to_numpy() for name, values in (columns or {}).items()}
    kind = shapes[0].geom_type
    pyogrio.raw.write(
        str(path), shapely.to_wkb(shapes), list(arrays.values()), list(arrays), geometry_type=kind, crs=crs, **options
    )


def read_layer(path):
    about, _, shapes, fields = pyogrio.raw.read(path)
    return pd.DataFrame(dict(zip(about["fields"], fields, strict=True))), shapely.from_wkb(shapes), about["crs"]


def converted(x, y, crs, given=UTM):
    return pyproj.Transformer.from_crs(given, crs, always_xy=True).transform(x, y)


def bed_at(x):
    """The plain rises to the east by 0.2 m in each cell of 10 m."""
    return 0.2 * ((np.asarray(x) - WEST) // 10)


def plain(surge, metres=1.0):
    """Ten cells each way, with depths in units of so many metres."""
    centres = 5 + 10 * np.arange(10)
    depths = np.tile(np.maximum(surge - bed_at(WEST + centres), 0), (10, 1)) / metres
    return xarray.DataArray(depths, {"y": SOUTH + centres, "x": WEST + centres}, attrs={"crs": UTM})


SURGES = np.array([0.0, 0.45, 0.93, 1.51, 2.37])
RATES = np.array([1.0, 0.4, 0.07, 0.025, 0.005])


def catalogue_campaign(folder, curve="curve.csv", exposure="buildings.csv", model=plain, field=(), loss=(), **keys):
    """Every one of five storms, on files in this folder."""
    pd.DataFrame({"surge": SURGES, "rate": RATES}).to_csv(folder / "events.csv", index=False)

    def placed(given):
        return str(folder / given) if isinstance(given, str) else given | {"file": str(folder / given["file"])}

    damage = {"name": "loss", "of": "depth", "total": "damage", "curve": placed(curve), "exposure": placed(exposure)}
    usual = {"catalogue": {"file": str(folder / "events.csv"), "rate": "rate"}, "target": {"every_row": True}}
    return Campaign(
        outputs=[{"name": "depth", "field": True, **dict(field)}, damage | dict(loss), *keys.pop("more", ())],
        models=[{"name": "m", "python": lambda inputs: model(inputs["surge"]), "retries": 0}],
        **usual | keys,
    )
