import numpy as np
import pandas as pd
import pytest

import mlmf_hpc
from mlmf_hpc import Campaign, InputError
from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.control.importing import import_runs
from mlmf_hpc.control.session import recorded
from mlmf_hpc.observations.options import ReadOptions
from tests.known import literature


def table_of(campaign, model=0, count=60):
    rng = np.random.default_rng(0)
    inputs = {name: rng.uniform(spec.lower, spec.upper, count) for name, spec in campaign.inputs.items()}
    return pd.DataFrame(inputs | {"y": campaign.models[model].python(inputs, 0)})


@pytest.fixture
def park(tmp_path):
    campaign = Campaign(**literature.few_expensive(0.01).settings, method={"emulator": True})
    recorded(campaign, tmp_path / "study")
    return campaign


def imported(folder, name, **options):
    return import_runs(StoredCampaign.open(folder / "study"), folder / name, None, None, ReadOptions(**options))


def test_options_that_netcdf_cannot_take_are_refused(park, tmp_path):
    table_of(park).to_xarray().to_netcdf(tmp_path / "runs.nc")
    with pytest.raises(InputError, match=r"is netCDF, .* --missing or --where do not apply"):
        imported(tmp_path, "runs.nc", where=("level=0",), missing=("-999",))
    assert not StoredCampaign.open(tmp_path / "study").study.runs.imported


def test_imported_runs_halve_the_further_ones_and_enter_no_mean(park, tmp_path):
    table_of(park).to_xarray().to_netcdf(tmp_path / "runs.nc")
    assert (imported(tmp_path, "runs.nc").agrees, mlmf_hpc.load_result(tmp_path / "study").runs) == (None, [])
    found, without = (mlmf_hpc.run(park, tmp_path / name, site="serial") for name in ("study", "other"))
    assert found.runs[0].count <= without.runs[0].count / 2
    assert "60 of them imported" in found.estimator_reason
    assert found.outputs["y"].mean == pytest.approx(
        literature.few_expensive().truth, abs=4 * found.outputs["y"].standard_error
    )
    again = imported(tmp_path, "runs.nc")
    assert (again.agrees, again.warnings) == (True, ["these runs had been imported already"])
    # A renamed model keeps its imports and its emulator.
    renamed = park.replace(models=[model.model_copy(update={"name": model.name + "2"}) for model in park.models])
    assert mlmf_hpc.run(renamed, tmp_path / "study", site="serial").outputs == found.outputs


def test_runs_of_another_model_are_found_out_and_bias_nothing(park, tmp_path):
    table_of(park, model=1).to_csv(tmp_path / "runs.csv", index=False)
    imported(tmp_path, "runs.csv")
    found = mlmf_hpc.run(park, tmp_path / "study", site="serial")
    assert any("do not agree" in warning for warning in found.warnings)
    assert found.outputs["y"].mean == pytest.approx(
        literature.few_expensive().truth, abs=4 * found.outputs["y"].standard_error
    )


def test_a_table_is_read_as_people_save_it(project):
    project.write(
        "runs.csv", "Runs of May\n\nRun;X (m);Z;y;note\na;0,1;0,01;1,2;\nb;0,5;-999;1,8;crashed\nc;0,9;0,81;2,2;\n"
    )
    found = project.json("import", "campaign.toml", "runs.csv", "--model", "high", "--level", 0)
    assert (found["runs"], found["level"]) == (2, 0)
    assert any("were left out: 1, on line 5" in warning for warning in found["warnings"])
    runs = StoredCampaign.open(project.directory).study.runs
    [column] = runs.imported
    assert runs.values(column, 0, 2).tolist() == [[1.2, 0.01], [2.2, 0.81]]
    assert any("set method.emulator = true" in warning for warning in project.run().warnings)
    project.write("runs.csv", "x,y\n1,2\n")
    with pytest.raises(InputError, match="has no column z"):
        import_runs(StoredCampaign.open(project.directory), project.folder / "runs.csv", None, None, ReadOptions())
