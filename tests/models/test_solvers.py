"""XBeach and SFINCS: their recorded runs, the decks that they are given, and the programs where they are present."""

import shutil

import numpy as np
import pytest

import mlmf_hpc
from mlmf_hpc import Campaign, InputError, examples
from mlmf_hpc.models.protocol import RunFailure
from mlmf_hpc.models.solvers.sfincs import Sfincs
from mlmf_hpc.models.solvers.xbeach import XBeach

PLACES = [1000, 1500, 2000, 2500]


def solver(kind, deck, **keys):
    model = {"name": kind, kind: str(deck), "reader": {"dry": "bed", "range": [-1, 6]}} | keys
    outputs = [{"name": f"x{x}", "x": x} for x in PLACES]
    campaign = Campaign(outputs=outputs, target={"samples": 2}, models=[model])
    return {"xbeach": XBeach, "sfincs": Sfincs}[kind](campaign, campaign.models[0])


def outcome(reference, kind, case, **keys):
    folder = reference / "solvers" / kind / case
    model = solver(kind, folder, **keys)
    return list(model.outcome(folder, int((folder / "exit_code").read_text()), {}, 0).values())


@pytest.mark.parametrize(
    ("kind", "levels"), [("xbeach", [2.4731, 2.2632, 2.0237, 1.7397]), ("sfincs", [2.5079, 2.3049, 2.0766, 1.8128])]
)
@pytest.mark.parametrize("quantity", ["level", "max_level"])
def test_good_runs_read_to_the_reference_levels(reference, kind, levels, quantity):
    # The water only rises, so its highest level is about its last.
    tolerance = 6e-5 if quantity == "level" else 0.02
    assert outcome(reference, kind, "ok", reader={"quantity": quantity}) == pytest.approx(levels, abs=tolerance)


def test_dry_cells_give_the_chosen_value_and_run_up_the_last_wet_one(reference):
    def beyond_the_front(**keys):
        return outcome(reference, "xbeach", "ok-dry-cells", reader={"at": [4900], **keys})[0]

    assert outcome(reference, "xbeach", "ok-dry-cells") == pytest.approx([2.4958, 2.2881, 2.0512, 1.7754], abs=0.02)
    assert [beyond_the_front(dry=-1), beyond_the_front(dry="bed"), beyond_the_front(dry=-1, quantity="max_level")] == [
        -1,
        0,
        -1,
    ]
    assert 0.005 < beyond_the_front(quantity="runup") < 1


FAILURES = {
    "xbeach/failed-bad-value": "code 1.*bedfriccoef",
    "xbeach/failed-exit0-misspelt-keyword": "bedfricoef was ignored; did you mean bedfriccoef",
    "xbeach/failed-exit0-nan": "bedfriccoef is not a number",
    "xbeach/failed-killed": "code 137; output ends at 1800 s of 3600 s",
    "xbeach/failed-missing-file": "'bed.dep' not found",
    "xbeach/failed-short-boundary": "output ends at .*Segmentation fault",
    "xbeach/failed-unstable": "output ends at 667 s of 3600 s",
    "sfincs/failed-bad-value": "code 2.*Bad real number",
    "sfincs/failed-exit0-locked-output": "sfincs_map.nc is empty.*NETCDF ERROR",
    "sfincs/failed-exit0-misspelt-keyword": "maning was ignored; did you mean manning",
    "sfincs/failed-exit0-unstable": "outside its range",
    "sfincs/failed-killed": "code 137; output ends at 1800 s of 3600 s",
    "sfincs/failed-missing-file": '"bed.dep" not found',
    "sfincs/failed-unstable": "output ends at 682 s of 3600 s.*Minimum time step",
}


@pytest.mark.parametrize(("case", "reason"), FAILURES.items())
def test_failed_runs_are_reported_with_a_reason(reference, case, reason):
    assert len(list(reference.glob("solvers/*/failed-*"))) == len(FAILURES)
    with pytest.raises(RunFailure, match=reason):
        outcome(reference, *case.split("/"))


def adjusted(project, kind, **keys):
    model = solver(kind, project.folder / "deck", **keys)
    model.adjust(project.folder / "deck", {"level": 0})
    return model.deck(project.folder / "deck")


def test_xbeach_gets_its_keywords_fixed_phases_and_a_resampled_bed(project):
    project.write(
        "deck/params.txt",
        "NX = 2\r\nny = 0\r\ndx = 10\r\nrandom = 1\r\nCFL=1\r\ncfl=2\ndepfile = bed.dep % m\r\nnglobalvar = 1\r\nzs",
    )
    project.write("deck/bed.dep", "0 1D0\n 4")
    deck = adjusted(project, "xbeach", refine=[2], keywords={"cfl": 0.5, "tstop": "{{ level + 60 }}"})
    assert [deck.number(key) for key in ("nx", "dx", "random", "cfl", "tstop")] == [4, 5, 0, 0.5, 60]
    assert np.loadtxt(project.folder / "deck/bed.dep").tolist() == [0, 0.5, 1, 2.5, 4]
    assert (project.folder / "deck/params.txt").read_text().endswith("nglobalvar = 1\nzs\n")


def test_a_rotated_binary_sfincs_grid_keeps_its_outer_centres_and_its_boundary(project):
    files = "depfile = d\nmskfile = m\nindexfile = i\n"
    project.write("deck/sfincs.inp", f"mmax = 3\nnmax = 2\ndx = 8\ndy = 4\nx0 = 100\ny0 = 0\nrotation = 90\n{files}")
    folder = project.folder / "deck"
    np.array([6, 1, 2, 3, 4, 5, 6], "<i4").tofile(folder / "i")
    np.array([2, 2, 1, 1, 1, 1], "i1").tofile(folder / "m")
    np.array([0, 10, 2, 12, 4, 14], "<f4").tofile(folder / "d")
    deck = adjusted(project, "sfincs", refine=[2])
    assert [deck.number(key) for key in ("mmax", "nmax", "dx", "dy", "x0", "y0")] == [5, 3, 4, 2, 99, 2]
    assert np.fromfile(folder / "d", "<f4").tolist() == [m + 5 * n for m in range(5) for n in range(3)]
    assert np.fromfile(folder / "m", "i1").tolist() == [2] * 3 + [1] * 12


@pytest.mark.parametrize(
    ("kind", "deck", "keys", "message"),
    [
        ("xbeach", "nx = 4", {"keywords": {"bedfriccoef": 0.03}}, "Chezy"),
        ("sfincs", "manningfile = n", {"keywords": {"manning": 0.03}}, "manningfile overrides manning"),
        ("sfincs", "sbgfile = s", {"refine": [2]}, "cannot resample the deck's sbgfile"),
    ],
)
def test_a_deck_that_would_ignore_the_campaign_is_refused(project, kind, deck, keys, message):
    project.write("deck/params.txt" if kind == "xbeach" else "deck/sfincs.inp", deck)
    with pytest.raises(InputError, match=message):
        solver(kind, project.folder / "deck", **keys)


def test_the_example_says_when_the_solvers_are_absent(project, monkeypatch):
    examples.copy("xbeach-sfincs", project.folder / "real")
    monkeypatch.setenv("PATH", str(project.folder))
    assert "xbeach is not on the PATH" in project.mlmf("check", "real/campaign.toml", code=2).stderr


@pytest.mark.cluster
@pytest.mark.timeout(900)
@pytest.mark.skipif(not (shutil.which("xbeach") and shutil.which("sfincs")), reason="the solvers are not on the PATH")
@pytest.mark.parametrize("site", ["local", "slurm"])
def test_the_example_agrees_with_the_exact_means_on_the_real_solvers(project, testbed, site):
    examples.copy("xbeach-sfincs", project.folder / "real")
    if site == "slurm":
        testbed(site)
        site = project.site(site)
    result = mlmf_hpc.run(Campaign.load(project.folder / "real/campaign.toml"), project.directory, site=site)
    print(result)
    assert result.status == "converged"
    # XBeach's bias at level 7, from its runs beside the exact solution.
    exact, bias = [2.057493, 1.877529, 1.670985, 1.423090], [0.009, 0.010, 0.013, 0.017]
    for output, mean, offset in zip(result.outputs.values(), exact, bias, strict=True):
        assert output.mean == pytest.approx(mean + offset, abs=3 * output.standard_error)
