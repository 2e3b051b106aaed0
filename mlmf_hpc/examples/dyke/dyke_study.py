"""The return period of erosion for the paper's reference dyke, and its distribution over the uncertain parameters."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from dyke_flow import Array, peterka_velocity

import mlmf_hpc

HERE = Path(__file__).parent
# Table 1 of Lutringer et al., with Goda's own coefficients and stones of 20 cm.
REFERENCE = {
    "crest_height": 2.2,
    "toe_depth": 0.54,
    "seaward_slope": 30.0,
    "landward_slope": 30.0,
    "roughness_factor": 0.6,
    "berm_factor": 1.0,
    "friction": 0.02,
    "thickness_factor": 0.2,
    "velocity_factor": 1.4,
    "critical_velocity": peterka_velocity(0.2),
    "goda_b0": 0.028,
    "goda_b1": 0.52,
    "theta_error": 0.0,
}


def sampled_periods() -> Array:
    """The campaign's return periods, in years. It is run first if need be."""
    campaign = mlmf_hpc.Campaign.load(HERE / "campaign.toml")
    directory = HERE / f"{campaign.name}.mlmf"
    mlmf_hpc.run(campaign, directory)
    with TemporaryDirectory() as folder:
        table = Path(folder) / "runs.csv"
        export = [sys.executable, "-m", "mlmf_hpc", "export", str(directory), str(table)]
        subprocess.run(export, check=True, stdout=subprocess.DEVNULL)
        return pd.read_csv(table)["return_period"].to_numpy()


def peak(values: Array) -> float:
    """The middle of the narrowest range that holds a twentieth of the values. It needs no choice of bins."""
    ordered = np.sort(values)
    count = max(len(values) // 20, 1)
    start = np.argmin(ordered[count:] - ordered[:-count])
    return float(ordered[start + count // 2])


def fitted_gev(years: Array, longest: float) -> str:
    if years.max() >= longest:
        return f"not fitted, since {np.mean(years >= longest):.2%} of the periods are cut off at {longest:,.0f} years"
    fit = mlmf_hpc.JointModel.fit({"years": years}, 1, margins="gev")
    gev = fit.to_dict()["inputs"]["years"]
    median, high = fit.quantiles("years", [0.5, 0.95])
    parameters = ", ".join(f"{key} {gev[key]:.3g}" for key in ("location", "scale", "shape"))
    return "\n".join([f"{parameters}; its median is {median:.3g}, and its 95% quantile {high:.3g}", *fit.warnings])


def main() -> None:
    # The import reads joint.toml, and a mistake in that file should give a message.
    from model import LONGEST, return_period

    years = sampled_periods()
    [reference] = return_period({name: np.array([value]) for name, value in REFERENCE.items()})
    print("Return period of erosion, in years")
    summary = {
        "Reference dyke": reference,
        "Peak": peak(years),
        "Median": np.median(years),
        "Mean": years.mean(),
        "95% quantile": np.quantile(years, 0.95),
    }
    for label, value in summary.items():
        print(f"{label:15} {value:.3g}")
    print(f"{'GEV':15} {fitted_gev(years, LONGEST)}")


if __name__ == "__main__":
    try:
        main()
    except mlmf_hpc.MlmfError as error:
        sys.exit(str(error))
