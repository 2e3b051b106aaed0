"""The Piave's 2,048 recorded storms, as a model that looks its storm up. Sums over them are the exact answers."""

import functools
from typing import NamedTuple

import numpy as np
import xarray

from mlmf_hpc import Campaign

RUN_SECONDS = {200: 110.0, 400: 50.0}


class Storms(NamedTuple):
    inputs: dict
    rates: np.ndarray
    depths: dict  # by the option and the grid, on land, as (storms, cells)

    def return_level(self, option, period):
        depths = self.depths[option, 200]
        order = np.argsort(-depths, axis=0)
        above = (np.cumsum(self.rates[order], axis=0) <= 1 / period).sum(axis=0)
        cells = np.arange(depths.shape[1])
        return depths[order[above, cells], cells]

    def is_behind_the_levee(self):
        """The land that it keeps dry in most storms that would flood it."""
        without, with_one = (self.rates @ (self.depths[option, 200] > 0) for option in ("none", "high"))
        return with_one < without / 2


@functools.cache
def storms(reference):
    with np.load(reference / "solvers/piave/storms.npz") as table:
        bed = table["bed"]
        rows, columns = np.nonzero(bed > 0)
        depths = {}
        for option in "none", "levee", "high":
            for grid in RUN_SECONDS:
                levels = table[f"level_{option}_{grid}"][:, rows // (grid // 100), columns // (grid // 100)]
                depths[option, grid] = np.maximum(levels / 1000 - bed[rows, columns], 0).astype(np.float32)
        return Storms(dict(zip(table["input_names"].tolist(), table["inputs"].T, strict=True)), table["rate"], depths)


def campaign(reference, folder, option, target, grids=(200,), **keys):
    known = storms(reference)
    columns = known.inputs | {"rate": known.rates}
    path = folder / "storms.csv"
    np.savetxt(path, np.column_stack(list(columns.values())), delimiter=",", header=",".join(columns), comments="")
    order = np.argsort(known.inputs["manning"])

    def model(x, level):
        rows = order[np.searchsorted(known.inputs["manning"][order], x["manning"] - 1e-14)]
        return known.depths[option, grids[level]][rows]

    return Campaign(
        levels=list(range(len(grids))),
        outputs=[{"name": "depth", "field": True, "lower": 0}],
        catalogue={"file": str(path), "rate": "rate"},
        target=target,
        models=[{"name": "sfincs", "python": model, "vectorized": True, "cost": [RUN_SECONDS[g] for g in grids]}],
        **{"method": "auto"} | keys,
    )


CRESTS = {"none": 0.0, "levee": 1.6, "high": 2.0}
# Made up: a house on every cell of land.
CURVE = [0, 0.5, 1, 2, 4], [0, 0.25, 0.4, 0.6, 0.85]


class Town(NamedTuple):
    """Made-up houses on the land's cells, which stand in two rows."""

    cells: np.ndarray
    values: np.ndarray
    floors: np.ndarray
    row_length: int

    @classmethod
    def drawn(cls, reference, seed, count=400):
        rng = np.random.default_rng(seed)
        is_ever_wet = storms(reference).depths["none", 200].any(axis=0)
        cells = np.sort(rng.choice(np.flatnonzero(is_ever_wet), count))
        return cls(cells, rng.lognormal(12, 0.5, count).round(), rng.choice([0, 0.2], count), len(is_ever_wet) // 2)

    def damages(self, depths):
        """As (storms, houses)."""
        return np.interp(depths[:, self.cells] - self.floors, *CURVE) * self.values

    def outputs(self, folder):
        """A map of depths, and the damage that follows from it."""
        rows, columns = np.divmod(self.cells, self.row_length)
        houses = np.column_stack([columns + 0.5, rows + 0.5, self.values, self.floors])
        np.savetxt(folder / "houses.csv", houses, delimiter=",", header="x,y,value,floor_m", comments="", fmt="%.10g")
        np.savetxt(folder / "curve.csv", np.transpose(CURVE), delimiter=",", header="depth_m,damage", comments="")
        files = {"curve": str(folder / "curve.csv"), "exposure": str(folder / "houses.csv")}
        return [
            {"name": "depth", "field": True, "lower": 0},
            {"name": "loss", "of": "depth", "total": "damage", **files},
        ]


def of_options(reference, folder, town, options, target, has_map=True, **keys):
    """Each of `options` is the name of a recorded one, or a table. Without a map, the model returns the damage."""
    known = storms(reference)
    order = np.argsort(known.inputs["manning"])
    manning = known.inputs["manning"][order]
    by_crest = {crest: known.depths[name, 200] for name, crest in CRESTS.items()}
    by_crest = {crest: depths if has_map else town.damages(depths).sum(axis=1) for crest, depths in by_crest.items()}

    def model(x, level):
        values = by_crest[x["crest"][0]][order[np.searchsorted(manning, x["manning"] - 1e-14)]]
        if not has_map:
            return values
        centres = {"y": [0.5, 1.5], "x": np.arange(values.shape[1] // 2) + 0.5}
        return xarray.DataArray(values.reshape(len(values), 2, -1), dims=("storm", "y", "x"), coords=centres)

    tables = {
        name: {"inputs": {"crest": CRESTS[keys]}} if isinstance(keys, str) else keys for name, keys in options.items()
    }
    return Campaign(
        inputs={"crest": 0.0, "idle": 0.0},
        outputs=town.outputs(folder) if has_map else ["loss"],
        catalogue=campaign(reference, folder, "none", {"samples": 2}).catalogue,
        options=tables,
        target=target,
        models=[{"name": "sfincs", "python": model, "vectorized": True, "cost": [RUN_SECONDS[200]]}],
        **{"method": "auto"} | keys,
    )
