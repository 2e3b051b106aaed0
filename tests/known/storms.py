"""The Piave's 2,048 recorded storms, as a model that looks its storm up. Sums over them are the exact answers."""

import functools
from typing import NamedTuple

import numpy as np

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
