"""From a ten-year record to overtopping rates, by the joint density and by joint exceedance (Hawkes et al. 2002)."""

from pathlib import Path

import numpy as np
from model import GRAVITY, overtopping

from mlmf_hpc import JointModel

HERE = Path(__file__).parent
PERIODS = (1, 10, 20, 50, 100, 200)  # years


def main() -> None:
    truth = JointModel.load(HERE / "truth.toml")
    record = {name: values.round(3) for name, values in truth.simulate(years=10, seed=2002).items()}
    table = np.column_stack(list(record.values()))
    np.savetxt(HERE / "record.csv", table, fmt="%.3f", delimiter=",", header=",".join(record), comments="")
    # The same as: mlmf fit joint record.csv --columns height,water_level --period period --per-year 706
    fitted = JointModel.fit(record, truth.events_per_year, period="period", source="record.csv")
    fitted.save(HERE / "joint.toml")

    high = record["height"] > np.quantile(record["height"], 0.95)
    steepness = np.mean(2 * np.pi * record["height"][high] / (GRAVITY * record["period"][high] ** 2))
    print("Overtopping in m³/s/m\nYears   True  Joint density (95% interval)  Joint exceedance")
    true_levels = truth.return_levels(overtopping, PERIODS)
    fitted_levels = fitted.return_levels(overtopping, PERIODS)
    for true, estimate in zip(true_levels, fitted_levels, strict=True):
        # The worst point of the curve, with the period that the highest waves' mean steepness gives.
        curve = fitted.exceedance_curve(true.period, points=100)
        curve["period"] = np.sqrt(2 * np.pi * curve["height"] / (GRAVITY * steepness))
        low, top = estimate.ci95 or (None, None)
        density = f"{estimate.value:10.3f} ({low:.3f} to {top:.3f})"
        print(f"{true.period:5} {true.value:6.3f} {density} {overtopping(curve).max():18.3f}")


if __name__ == "__main__":
    main()
