"""The recorded runs of a real coast, as a model that looks its event up. The table's mean is the exact answer."""

import functools

import numpy as np

from mlmf_hpc import Campaign

GRIDS = [400, 200, 100, 50]


@functools.cache
def coast(reference):
    """For each grid: the depths on the finest grid's land, as (events, cells), in metres; and a run's seconds."""
    with np.load(reference / "solvers/piave/runs.npz") as runs:
        bed = runs["bed_50"]
        rows, columns = np.nonzero(bed > 0)
        levels = [runs[f"level_{grid}"][:, rows // (grid // 50), columns // (grid // 50)] for grid in GRIDS]
        depths = [np.maximum(level / 100 - bed[rows, columns], 0) for level in levels]
        return depths, [float(runs[f"seconds_{grid}"]) for grid in GRIDS]


def lookup(tables, seconds, runs, **keys):
    """A campaign whose one output is looked up by event, with the epsilon for which plain Monte Carlo needs `runs`."""

    def model(inputs, level):
        return tables[level][inputs["event"].astype(int)]

    return Campaign(
        levels=list(range(len(tables))),
        outputs=["y"],
        inputs={"event": {"distribution": "uniform", "lower": 0, "upper": len(tables[0])}},
        target={"epsilon": float(np.sqrt(2 * tables[-1].var() / runs))},
        models=[{"name": "sfincs", "python": model, "vectorized": True, "cost": seconds}],
        **keys,
    )


def flooded_area(reference):
    depths, seconds = coast(reference)
    return [(depth > 0.1).sum(axis=1) * 50**2 / 1e6 for depth in depths], seconds


def seldom_wet_cell(reference, number):
    """One of the cells that are wet in 5 to 30% of events, in a shuffled order."""
    depths, seconds = coast(reference)
    wet = (depths[-1] > 0).mean(axis=0)
    cells = np.random.default_rng(0).permutation(np.flatnonzero((wet >= 0.05) & (wet <= 0.3)))
    return [depth[:, cells[number % len(cells)]] for depth in depths], seconds


def depth_map(reference, target, grids=(0, 1, 2, 3), **keys):
    """A campaign for the depths on land, and the table whose statistics are its exact answers."""
    depths, seconds = coast(reference)
    tables = [depths[grid].astype(np.float32) for grid in grids]

    def model(inputs, level):
        return tables[level][inputs["event"].astype(int)]

    campaign = Campaign(
        levels=list(range(len(grids))),
        outputs=[{"name": "depth", "field": True, "lower": 0}],
        inputs={"event": {"distribution": "uniform", "lower": 0, "upper": len(tables[0])}},
        target=target,
        models=[{"name": "sfincs", "python": model, "vectorized": True, "cost": [seconds[grid] for grid in grids]}],
        **keys,
    )
    return campaign, tables[-1]


def as_catalogue(reference, folder, what, epsilon, grids=(0, 1, 2, 3), **keys):
    """A campaign on the events' own inputs, for the "volume", the "depth" map or its "chance" map; and the table."""
    depths, seconds = coast(reference)
    tables = [depths[grid].astype(np.float32) for grid in grids]
    tables = [table.sum(axis=1, dtype=float) * 50**2 / 1e6 for table in tables] if what == "volume" else tables
    with np.load(reference / "solvers/piave/runs.npz") as runs:
        inputs, names = runs["inputs"], runs["input_names"].tolist()
    np.savetxt(folder / "events.csv", inputs, delimiter=",", header=",".join(names), comments="")
    order = np.argsort(inputs[:, 0])

    def model(x, level):
        return tables[level][order[np.searchsorted(inputs[order, 0], x[names[0]] - 1e-12)]]

    campaign = Campaign(
        levels=list(range(len(grids))),
        outputs=["y"] if what == "volume" else [{"name": "depth", "field": True, "lower": 0}],
        catalogue={"file": str(folder / "events.csv"), "reuse": False},
        target={"epsilon": epsilon} | ({"exceed": 0.1} if what == "chance" else {}),
        models=[{"name": "sfincs", "python": model, "vectorized": True, "cost": [seconds[grid] for grid in grids]}],
        **keys,
    )
    return campaign, tables[-1]
