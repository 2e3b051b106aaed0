import numpy as np
import pytest
from scipy import stats

from mlmf_hpc import InputError
from mlmf_hpc.extremes.univariate import fit_gev, fit_gpd
from mlmf_hpc.observations.reader import read_record


@pytest.mark.parametrize(
    ("file", "column", "values", "errors", "level"),
    [
        (
            "portpirie.csv",
            "SeaLevel",
            [3.874750, 0.198044, -0.050110, -4.339058],
            [0.027932, 0.020249, 0.098256],
            [4.688404, 0.158821],
        ),
        (
            "sealevel.csv",
            "dover",
            [3.592513, 0.201949, -0.021070, -2.511184],
            [0.026417, 0.018737, 0.077297],
            [4.477908, 0.154535],
        ),
        (
            "sealevel.csv",
            "harwich",
            [2.553021, 0.241502, -0.002812, 7.566448],
            [0.037282, 0.026435, 0.082948],
            [3.656812, 0.220186],
        ),
    ],
)
def test_gev_fits_agree_with_evd(reference, file, column, values, errors, level):
    data = read_record(reference / "data" / file).column(column)
    fit = fit_gev(data[~np.isnan(data)])
    assert [*fit.parameters.values(), fit.nllh] == pytest.approx(values, abs=1e-3)
    assert [*fit.standard_errors.values(), *fit.level(0.01)[:2]] == pytest.approx(errors + level, abs=1e-3)


@pytest.mark.parametrize(
    ("column", "threshold", "values"),
    [
        ("wave", 6.08, [1.324925, -0.183034, 158.158388, 0.139216, 0.065795]),
        ("surge", 0.322, [0.092798, -0.039418, -204.012276, 0.010787, 0.081106]),
    ],
)
def test_gpd_fits_agree_with_evd(reference, column, threshold, values):
    fit = fit_gpd(read_record(reference / "data/wavesurge.csv").column(column), threshold)
    assert [*fit.parameters.values(), fit.nllh, *fit.standard_errors.values()] == pytest.approx(values, abs=1e-3)


def test_the_profile_interval_ends_where_a_grid_of_scipys_likelihood_says():
    values = stats.genpareto(0.1).rvs(80, np.random.default_rng(1))
    fit, shapes = fit_gpd(values, 0), np.linspace(-0.5, 1, 3000)
    for end in fit.level(0.001).ci95:
        scales = end / stats.genpareto(shapes).isf(0.001)
        best = stats.genpareto(shapes, 0, scales).logpdf(values[:, None]).sum(axis=0).max()
        assert 2 * (-fit.nllh - best) == pytest.approx(stats.chi2(1).ppf(0.95), abs=0.02)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_fit_does_not_depend_on_units(unit):
    values = stats.genextreme(-0.2).rvs(60, np.random.default_rng(2))
    assert fit_gev((values + 1e3) * unit).parameters["shape"] == pytest.approx(
        fit_gev(values).parameters["shape"], abs=1e-4
    )


def test_too_little_data_and_a_fit_with_no_peak_are_said_plainly():
    with pytest.raises(InputError, match="too little data: 3 different maxima"):
        fit_gev(np.array([1.0, 2, 3] * 20))
    assert "no clear peak" in fit_gpd(np.linspace(0.01, 1, 100) ** 0.3, 0).cautions()[0]
