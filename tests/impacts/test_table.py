"""The table of impacts, against sums by hand and closed forms."""

import csv
import shutil

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import mlmf_hpc
from mlmf_hpc import Campaign, InputError
from tests.known.problems import UNIFORM
from tests.support import gis
from tests.support.gis import RATES, SOUTH, SURGES, WEST

DEPTHS = [-0.3, 0, 1, 3]
SHARES = {"house": [0, 0.1, 0.4, 1], "shop": [0, 0, 0.7, 0.9]}
COUNT = 60


def write_town(folder):
    """The last building lies off the grid."""
    rng = np.random.default_rng(1)
    town = pd.DataFrame(
        {
            "id": [f"{number:04}" for number in range(COUNT)],
            "x": WEST + rng.uniform(0, 100, COUNT).round(2),
            "y": SOUTH + rng.uniform(0, 100, COUNT).round(2),
            "value": rng.integers(100, 900, COUNT),
            "contents": rng.integers(0, 200, COUNT),
            "type": rng.choice(list(SHARES), COUNT),
            "floor_height (m)": rng.choice([0, 0.25, 0.6], COUNT),
            "street": rng.choice(["=1+1", 'Quay, "old"', "Straße"], COUNT),
        }
    )
    town.loc[COUNT - 1, "x"] += 500
    town.to_csv(folder / "buildings.csv", index=False)
    pd.DataFrame(SHARES, pd.Index(DEPTHS, name="depth")).to_csv(folder / "curve.csv")
    return town


def water_at(town, surges=SURGES):
    """As (storms, buildings)."""
    return np.maximum(surges[:, None] - gis.bed_at(town.x), 0)


def damage_of(town, surges=SURGES, floor_rise=0.0):
    water = water_at(town, surges)
    over_floor = water - town["floor_height (m)"].to_numpy() - floor_rise
    by_type = [np.interp(over_floor, DEPTHS, shares) for shares in SHARES.values()]
    return np.where(town.type == "house", *by_type) * (water > 0) * (town.value + town.contents).to_numpy()


EXPOSURE = {"file": "buildings.csv", "contents": "contents"}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("town")
    town = write_town(folder)
    mlmf_hpc.run(gis.catalogue_campaign(folder, "curve.csv", EXPOSURE), folder / "d.mlmf", site="serial")
    (folder / "buildings.csv").unlink()
    return town, mlmf_hpc.open(folder / "d.mlmf")


def test_each_building_of_a_catalogue_has_exactly_its_own_figures(study):
    town, opened = study
    table = opened.impacts(return_periods=[50, 5], exceed=0.2)
    pd.testing.assert_frame_equal(table[town.columns], town, check_dtype=False)
    assert table.columns[len(town.columns) :][:6].tolist() == [
        f"loss_{name}{end}" for name in ("mean", "per_year") for end in ("", "_low", "_high")
    ]
    assert table.iloc[-1, len(town.columns) :].isna().all()
    table = table[:-1]
    town = town[:-1]
    water = water_at(town)
    for end in "", "_low", "_high":
        assert table[f"loss_per_year{end}"].to_numpy() == pytest.approx(RATES @ damage_of(town), rel=1e-5)
    over_floor = water > town["floor_height (m)"].to_numpy()
    assert table.loss_flood_chance.to_numpy() == pytest.approx(1 - np.exp(-RATES @ over_floor), rel=1e-5)
    assert table["depth_exceedance_0.2"].to_numpy() == pytest.approx(RATES @ (water > 0.2) / RATES.sum(), rel=1e-5)
    # The fourth storm is exceeded once in 200 years, and reached once in 33.
    assert table.depth_return_level_50.to_numpy() == pytest.approx(water[3], abs=1e-6)
    assert table.loss_return_level_50.to_numpy() == pytest.approx(damage_of(town)[3], rel=1e-5)
    assert table.loss_per_year.sum() == pytest.approx(opened.result()["loss"].per_year.value, rel=1e-6)


def test_groups_are_summed_in_the_files_order(study):
    town, opened = study
    table = opened.impacts(by="Street", return_periods=50)
    by_street = town.assign(loss=RATES @ damage_of(town), depth=water_at(town)[3]).groupby("street", sort=False)
    assert table.street.tolist() == town.street.unique().tolist()
    assert table.buildings.tolist() == by_street.size().tolist()
    assert table.loss_per_year.to_numpy() == pytest.approx(by_street.loss.sum().to_numpy(), rel=1e-6)
    assert table.depth_return_level_50.to_numpy() == pytest.approx(by_street.depth.max().to_numpy())


def test_zones_in_degrees_get_their_own_buildings_and_keep_their_shapes(study, tmp_path, caplog):
    town, opened = study
    boxes = [
        shapely.box(WEST + low, SOUTH - 9, WEST + high, SOUTH + 109) for low, high in [(-9, 40), (40, 109), (200, 300)]
    ]
    in_degrees = shapely.transform(boxes, lambda points: np.column_stack(gis.converted(*points.T, "EPSG:4326")))
    gis.write_layer(tmp_path / "z.geojson", in_degrees, {"fid": ["low", "high", "empty"]}, "EPSG:4326")
    opened.impacts(tmp_path / "z.gpkg", zones=tmp_path / "z.geojson")
    table, shapes, crs = gis.read_layer(tmp_path / "z.gpkg")
    is_low = (town.x < WEST + 40).to_numpy()
    yearly = RATES @ damage_of(town)
    assert table.fid.tolist() == ["low", "high", "empty"]
    assert table.loss_per_year.tolist() == pytest.approx([yearly[is_low].sum(), yearly[~is_low].sum(), 0], rel=1e-6)
    assert crs == "EPSG:4326"
    assert shapely.equals_exact(shapes, in_degrees, 1e-9).all()
    assert "1 of the 60 places in buildings.csv lie in no zone" in caplog.text


def test_a_building_on_a_border_counts_once(study, tmp_path):
    town, opened = study
    edges = [WEST, town.x[0], WEST + 1000]
    gis.write_layer(tmp_path / "z.shp", shapely.box(edges[:-1], SOUTH, edges[1:], SOUTH + 100))
    assert opened.impacts(zones=tmp_path / "z.shp").buildings.sum() == COUNT


def test_the_command_writes_text_as_text_and_buildings_where_they_are(study, project):
    town, opened = study
    project.mlmf("impacts", opened.path, "out.csv", "--return-periods", "50")
    with open(project.folder / "out.csv", encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["id"] for row in rows] == town.id.tolist()
    assert {row["street"] for row in rows} == {"'=1+1", 'Quay, "old"', "Straße"}
    assert [float(row["loss_per_year"]) for row in rows[:-1]] == pytest.approx(RATES @ damage_of(town[:-1]), rel=1e-5)
    assert rows[-1]["loss_per_year"] == ""
    opened.impacts(project.folder / "out.gpkg")
    table, shapes, crs = gis.read_layer(project.folder / "out.gpkg")
    assert (table.street.tolist(), crs) == (town.street.tolist(), gis.UTM)
    assert shapely.get_coordinates(shapes).tolist() == town[["x", "y"]].to_numpy().tolist()


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"path": "out.xlsx"}, "make it .csv, or .gpkg"),
        ({"by": ["street", "type"]}, "one column"),
        ({"by": "stret"}, "did you mean street"),
        ({"by": "street", "zones": "z.gpkg"}, "not both"),
        ({"zones": "z.gpkg"}, "there is no file z.gpkg"),
        ({"total": "los"}, "did you mean loss"),
        ({"return_periods": 0.1}, "must be longer than"),
    ],
)
def test_a_wrong_request_is_refused(study, keys, said):
    with pytest.raises(InputError, match=said):
        study[1].impacts(**keys)


def test_an_input_or_another_layer_is_never_written_over(study, tmp_path):
    gis.write_layer(tmp_path / "project.gpkg", [shapely.Point(1, 2)], layer="roads")
    with pytest.raises(InputError, match="roads"):
        study[1].impacts(tmp_path / "project.gpkg")
    with pytest.raises(InputError, match="would be lost"):
        study[1].impacts(study[1].path.parent / "curve.csv")


def test_uncertain_values_and_curves_widen_intervals_as_a_lognormal_factor_does_with_no_new_run(tmp_path):
    town = write_town(tmp_path)
    before = mlmf_hpc.run(gis.catalogue_campaign(tmp_path, "curve.csv", EXPOSURE), tmp_path / "d.mlmf", site="serial")
    files = {"file": "curve.csv", "relative_std": 0.2}, EXPOSURE | {"value_relative_std": 0.3}
    result = mlmf_hpc.run(gis.catalogue_campaign(tmp_path, *files), tmp_path / "d.mlmf", site="serial")
    variance = np.log(1.04 * 1.09)
    ends = stats.lognorm(np.sqrt(variance), scale=np.exp(-variance / 2)).ppf([0.025, 0.975])
    yearly = RATES @ damage_of(town)
    assert result.runs == before.runs
    assert result["loss"].per_year.value == before["loss"].per_year.value
    assert result["loss"].per_year.ci95 == pytest.approx(yearly.sum() * ends, rel=0.02)
    assert result["loss"].sampling_ci95 == before["loss"].ci95
    table = mlmf_hpc.open(tmp_path / "d.mlmf").impacts()[:-1]
    assert table.loss_per_year_high.to_numpy() == pytest.approx(yearly[:-1] * ends[1], rel=0.02)
    assert table.loss_flood_chance_high.tolist() == table.loss_flood_chance.tolist()


def test_uncertain_floors_give_the_damage_of_higher_and_lower_ones(tmp_path):
    town = write_town(tmp_path)
    campaign = gis.catalogue_campaign(tmp_path, "curve.csv", EXPOSURE | {"floor_std": 0.1})
    result = mlmf_hpc.run(campaign, tmp_path / "d.mlmf", site="serial")
    low, high = (RATES @ damage_of(town, floor_rise=rise) for rise in (0.196, -0.196))
    assert result["loss"].per_year.ci95 == pytest.approx((low.sum(), high.sum()), rel=0.01)
    table = mlmf_hpc.open(tmp_path / "d.mlmf").impacts()[:-1]
    assert table.loss_per_year_high.to_numpy() == pytest.approx(high[:-1], rel=0.03)
    assert (table.loss_flood_chance_high > table.loss_flood_chance_low).any()


def sampled(folder, **keys):
    """Surges are uniform from 0 to 1.5 m, and the coarse level and the cheap model are both too high."""

    def fine(inputs, level):
        return gis.plain(1.5 * inputs["x"] + 0.05 * (1 - level))

    loss = {"curve": str(folder / "curve.csv"), "exposure": EXPOSURE | {"file": str(folder / "buildings.csv")}}
    usual = {"levels": [0, 1], "inputs": {"x": UNIFORM}, "target": {"epsilon": {"depth": 0.03}}}
    campaign = Campaign(
        outputs=[
            {"name": "depth", "field": True, "lower": 0},
            {"name": "loss", "of": "depth", "total": "damage"} | loss,
        ],
        models=[{"name": "m", "python": fine, "cost": [1, 8]}],
        **usual | keys,
    )
    shutil.rmtree(folder / "d.mlmf", ignore_errors=True)
    return mlmf_hpc.run(campaign, folder / "d.mlmf", site="serial"), mlmf_hpc.open(folder / "d.mlmf")


@pytest.mark.parametrize(
    "keys",
    [
        {"method": {"estimator": "mlmc"}},
        {"method": {"estimator": "mlblue", "sampler": "sobol"}},
        {"method": {"emulator": True}},
        {"method": "auto", "target": {"return_period": 50, "epsilon": {"depth": 0.03}}},
    ],
    ids=["levels", "Sobol points", "an emulator", "a hazard map"],
)
def test_any_method_gives_each_building_and_group_its_damage(tmp_path, keys):
    town = write_town(tmp_path)
    _, opened = sampled(tmp_path, **keys)
    truth = town.assign(truth=damage_of(town, 1.5 * (np.arange(5000) + 0.5) / 5000).mean(axis=0))
    by_street = truth.groupby("street", sort=False).truth.sum().to_numpy()
    for table, exact in (opened.impacts()[:-1], truth.truth[:-1].to_numpy()), (opened.impacts(by="street"), by_street):
        # Twice a 95% interval, since all rows err together; and narrow enough to mean something.
        half_width = (table.loss_mean_high - table.loss_mean_low).to_numpy() / 2
        assert (np.abs(table.loss_mean - exact) <= 2 * half_width + 1e-6).all()
        assert half_width.sum() < 0.25 * exact.sum()


def test_a_groups_interval_is_that_of_its_own_sum_in_each_run(tmp_path):
    town = write_town(tmp_path)
    town.assign(all=1).to_csv(tmp_path / "buildings.csv", index=False)
    result, opened = sampled(tmp_path, target={"samples": 50})
    [row] = opened.impacts(by="all").itertuples()
    assert (row.loss_mean_low, row.loss_mean_high) == pytest.approx(result["loss"].ci95, rel=1e-5)
