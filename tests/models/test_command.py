import json
import sys

import numpy as np
import psutil
import pytest
from scipy import integrate

import mlmf_hpc
from mlmf_hpc import Campaign, InputError, ModelError, examples
from mlmf_hpc.models.template_folder import MAX_FILES
from tests.support.projects import is_alive, wait_until

ANSWER = """echo '{"y": 1}' > outputs.json"""


def shell(project, script, keys="", samples=4):
    project.write("solver", f"#!/bin/sh\n{script}\n")
    project.write(
        "campaign.toml",
        f"""
name = "study"
levels = [3, 5]
outputs = ["y"]
target = {{ samples = {samples} }}
inputs.x = {{ distribution = "uniform", lower = 0, upper = 1 }}
[[models]]
name = "m"
command = ["./solver", "{{{{ x }}}}", "a b; $HOME"]
{keys}
""",
    )


def test_a_run_gets_its_deck_links_words_and_environment(project):
    project.write("deck/sub/in.txt", "x={{ x }} cells={{ cells }} seed={{ seed }} ${#a}\n")
    (project.folder / "deck/latin.txt").write_bytes(b"caf\xe9 {{ level }}\r\n")
    project.write("deck/bed [1].dat", "{{ not rendered }}")
    keys = """template = "deck"
link = ["bed [1].dat"]
values = { cells = [8, 32] }
environment = { MODE = "l{{ level }}" }
cores = 2
keep = ["*.txt", "sub/*", "inputs.json"]"""
    shell(project, f'test -L bed* && echo "$1|$2|$MODE|$OMP_NUM_THREADS" && {ANSWER}', keys)
    project.run()
    kept = project.directory / "kept/m-5-level5-2"
    given = json.loads((kept / "inputs.json").read_text())
    x = Campaign.load(project.file).sampler().draw("level5", 2, 3)[0, 0].item()
    assert (given["level"], given["inputs"]) == (5, {"x": x})
    assert (kept / "sub/in.txt").read_text() == f"x={x!r} cells=32 seed={given['seed']} ${{#a}}\n"
    assert (kept / "latin.txt").read_bytes() == b"caf\xe9 5\r\n"
    assert (kept / "stdout.txt").read_text() == f"{x!r}|a b; $HOME|l5|2\n"


def test_hooks_prepare_the_folder_and_read_the_outputs(project):
    hooks = """
    def prepare(inputs, level, workdir):
        (workdir / "in").write_text(str(level))

    def read(inputs, level, workdir):
        return float((workdir / "out").read_text())
    """
    project.write("hooks.py", hooks)
    shell(project, "cp in out", 'prepare = "hooks.py:prepare"\nread = "hooks.py:read"')
    assert project.run().outputs["y"].mean == 5


def test_an_output_left_in_the_template_never_passes_for_a_result(project):
    project.write("deck/outputs.json", '{"y": 1}')
    shell(project, "true", 'template = "deck"')
    with pytest.raises(ModelError, match=r"it wrote no outputs\.json"):
        project.run()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("./solver", "./solvre", "there is no program"),
        ("./solver", "no-such-solver", "no-such-solver is not on the PATH"),
        ("{{ x }}", "{{ xx }}", "the name xx is unknown; did you mean x"),
        ("{{ x }}", "{{ x }", "line 1: unexpected"),
        ('name = "m"', 'name = "m"\ntemplate = "nope"', "there is no folder"),
        ('name = "m"', 'name = "m"\nvalues = { n = [1] }', "values.n needs one entry for each level"),
        ('name = "m"', 'name = "m"\noutputs.Y = {}', "did you mean y"),
        ('name = "m"', 'name = "m"\nreader = { at = [1] }', "needs both at and coordinates"),
        ('name = "m"', 'name = "m"\nkeep = ["../x"]', "inside the folder"),
        ("inputs.x", "inputs.seed", "would mean two things"),
    ],
)
def test_a_mistake_is_found_before_any_run(project, old, new, message):
    shell(project, ANSWER)
    project.edit(old, new)
    with pytest.raises(InputError, match=message):
        project.run()


def test_a_template_with_too_many_files_is_refused(project, monkeypatch):
    monkeypatch.setattr("mlmf_hpc.models.template_folder.MAX_FILES", MAX_FILES // 5000)
    for name in "abc":
        project.write(f"deck/{name}", "")
    shell(project, ANSWER, 'template = "deck"')
    with pytest.raises(InputError, match="more than 2 files"):
        project.run()


def test_a_further_level_is_no_change_of_code_but_another_value_or_deck_is(project):
    project.write("deck/in", "1")
    shell(project, ANSWER, 'template = "deck"\nvalues = { n = [1, 2] }')
    project.run()
    project.edit("[3, 5]", "[3, 5, 6]")
    project.edit("[1, 2]", "[1, 2, 3]")
    assert project.run().status == "converged"
    project.edit("[1, 2, 3]", "[1, 7, 3]")
    project.write("deck/in", "2")
    with pytest.raises(InputError, match=r"(?s)values\.n was 2 and is now 7.*deck/in has changed"):
        project.run()


def test_a_failed_run_keeps_its_folder_and_is_replayed(project):
    shell(project, f'echo "step $1"; test -e "{project.folder}/mended" || exit 7; {ANSWER}', "retries = 0")
    with pytest.raises(ModelError, match=r"(?s)exited with code 7.*step 0\..*mlmf replay .* m-5-level5-0"):
        project.run()
    said = (project.directory / "failed/m-5-level5-0/stdout.txt").read_text()
    assert project.mlmf("replay", "study.mlmf", code=1).stderr.startswith(said)
    (project.folder / "mended").touch()
    assert project.json("replay", "study.mlmf", "m-5-level5-0")["inputs"] == {"x": float(said.split()[1])}


@pytest.mark.parametrize("site", ["serial", "local"])
def test_a_time_out_kills_the_whole_process_tree(project, site):
    pids = project.folder / "pids"
    script = f'setsid sleep 600 & echo $! >> "{pids}"; (sleep 600 & echo $! >> "{pids}"); sleep 600'
    shell(project, script, "timeout = 0.5\nretries = 0")
    with pytest.raises(ModelError, match=r"timed out after 0\.5 s"):
        project.run(site=site, workers=1)
    started = list(map(int, pids.read_text().split()))
    assert len(started) == 2
    wait_until(lambda: not any(psutil.pid_exists(pid) and is_alive(psutil.Process(pid)) for pid in started), 5)


def test_the_command_example_meets_its_closed_form(project):
    def final(k):
        return 0.1 * integrate.quad(lambda t: np.sin(np.pi * t / 12) ** 2 * np.exp(-k * (12 - t)), 0, 12)[0]

    examples.copy("command", project.folder / "example")
    result = mlmf_hpc.run(Campaign.load(project.folder / "example/campaign.toml"), project.directory, site="serial")
    found = result.outputs["final"]
    assert found.mean == pytest.approx(integrate.quad(final, 0.2, 0.4)[0] / 0.2, abs=4 * found.standard_error)


def test_an_umbridge_server_is_a_model(project):
    server = """
    import functools, socket, umbridge
    from aiohttp import web

    class Model(umbridge.Model):
        def get_input_sizes(self, config): return [1, 1]
        def get_output_sizes(self, config): return [2]
        def supports_evaluate(self): return True
        def __call__(self, vectors, config): return [[vectors[0][0], config["grid"]["cells"] + vectors[1][0]]]

    listener, run_app = socket.create_server(("127.0.0.1", 0)), web.run_app
    web.run_app = lambda app, **options: run_app(app, sock=listener)
    print(listener.getsockname()[1], flush=True)
    umbridge.serve_models([Model("forward")])
    """
    process = project.background([sys.executable, project.write("server.py", server)])
    model = {"name": "m", "umbridge": f"http://127.0.0.1:{int(process.stdout.readline())}", "inputs": ["b", "a"]}
    model |= {"values": {"cells": [32]}, "config": {"grid": {"cells": "{{ cells }}"}}}
    inputs = {name: {"distribution": "bernoulli", "probability": p} for name, p in (("a", 1), ("b", 0))}
    campaign = Campaign(outputs=["first", "second"], target={"samples": 3}, inputs=inputs, models=[model])
    result = mlmf_hpc.run(campaign, project.directory, site="serial")
    assert [output.mean for output in result.outputs.values()] == [0, 33]
    process.kill()
    process.wait()
    with pytest.raises(ModelError, match="no UM-Bridge server answers"):
        mlmf_hpc.run(campaign, project.folder / "again.mlmf", site="serial")


def test_a_forgotten_placeholder_is_warned_of(project):
    project.mlmf("init", "command")
    assert "warning" not in project.mlmf("check", "command/campaign.toml").stderr
    for name, number in ("steps", "24"), ("drainage", "0.3"):
        project.edit("{{ " + name + " }}", number, "command/deck/polder.inp")
    said = project.mlmf("run", "command/campaign.toml", "--site", "serial", "--epsilon", 0.2).stderr
    for words in "no template uses steps", "no template uses drainage", "levels 0 and 1 give the same numbers":
        assert words in said


def commanded(project, words, **keys):
    project.write("bin/solver", f"#!/bin/sh\n{ANSWER}\n")
    words = [word.replace("HERE", str(project.folder)) for word in words]
    return Campaign.load(project.file).replace(
        outputs=["y"],
        target={"samples": 2},
        method={"estimator": "mc"},
        models=[{"name": "m", "command": words, **keys}],
    )


@pytest.mark.parametrize(
    "words",
    [
        ["HERE/bin/solver"],
        ["sh", "HERE/bin/solver"],
        ["sh", "-c", "'{{ folder }}/bin/solver' {{ x }} >> '{{ folder }}/log'"],
        ["sh", "-c", 'cd .;"{{folder}}"/bin/solver>log'],
    ],
)
def test_an_edited_solver_is_noticed_however_the_command_names_it(project, words):
    campaign = commanded(project, words)
    project.write("log", "")
    for _ in range(2):
        mlmf_hpc.run(campaign, project.directory, site="serial")
    project.edit("1", "2", "bin/solver")
    with pytest.raises(InputError, match=r"other model code:\n.*bin/solver"):
        mlmf_hpc.run(campaign, project.directory, site="serial")


def test_the_path_may_be_a_template(project):
    campaign = commanded(project, ["solver"], environment={"PATH": "{{ folder }}/bin:/bin"})
    assert mlmf_hpc.run(campaign, project.directory, site="serial").outputs["y"].mean == 1


def test_a_script_that_is_not_in_the_runs_folder_gets_a_hint(project):
    with pytest.raises(ModelError, match=r"write \{\{ folder \}\}/bin/solver"):
        mlmf_hpc.run(commanded(project, ["sh", "bin/solver"]), project.directory, site="serial")
