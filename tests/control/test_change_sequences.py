"""Random sequences of changes, kills and resumes never lose a stored run or give a wrong answer."""

import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

import mlmf_hpc
from mlmf_hpc import Campaign, InputError
from mlmf_hpc.control.admission import as_left
from mlmf_hpc.store import shard
from tests.known.problems import UNIFORM

KILLED = 9
# Output k is k + 1 times the input.
SOLVER = '#!/bin/sh\nawk "BEGIN { printf \\"a b c\\n%.17g %.17g %.17g\\n\\", $1, 2 * $1, 3 * $1 }" > out.txt\n'
FUNCTION = 'def model(inputs, level):\n    return {key: k * inputs["x"] for k, key in enumerate("abc", 1)}\n'


class Changes(RuleBasedStateMachine):
    keeps_files = False

    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.directory = self.folder / "study"
        (self.folder / "solver").write_text(SOLVER)
        (self.folder / "solver").chmod(0o755)
        (self.folder / "model.py").write_text(FUNCTION)
        self.outputs, self.name, self.samples, self.paid = {"p": "a", "q": "b"}, "first", 3, set()

    def teardown(self):
        shutil.rmtree(self.folder)

    def campaign(self):
        outputs, model = [{"name": n, "key": key} for n, key in self.outputs.items()], {"python": "model.py:model"}
        if self.keeps_files:
            model = {"command": ["./solver", "{{ x }}"], "keep": ["out.txt"], "reader": {"file": "out.txt"}}
        keys = {"inputs": {"x": UNIFORM}, "outputs": outputs, "target": {"samples": self.samples}}
        return Campaign._from_keys(keys | {"models": [model | {"name": self.name}]}, self.folder, None)

    def check(self, result, keys, count=None):
        samples = (
            self.campaign().sampler().draw("level0", 0, count or sum(r.count - (r.unused or 0) for r in result.runs))
        )
        for name, key in keys.items():
            assert result.outputs[name].mean == pytest.approx((1 + "abc".index(key)) * samples.mean(), rel=1e-12)

    def change(self, names, keys, name, more):
        self.outputs, self.name, self.samples = dict(zip(names, keys, strict=False)), name, self.samples + more
        with (self.folder / "model.py").open("a") as file:
            file.write("# A remark\n")

    changes = st.tuples(
        st.lists(st.sampled_from("pqr"), min_size=1, unique=True),
        st.permutations("abc"),
        st.sampled_from(["first", "second"]),
        st.integers(0, 2),
    )

    @rule(change=changes)
    def run(self, change):
        self.change(*change)
        try:
            result = mlmf_hpc.run(self.campaign(), self.directory, site="serial")
        except InputError as error:
            refusal = str(error)
            assert "--run-again" in refusal
            assert not self.keeps_files
            result = mlmf_hpc.run(self.campaign(), self.directory, site="serial", run_again=True)
        assert list(result.outputs) == list(self.outputs)
        self.check(result, self.outputs, self.samples)

    @rule(change=changes, writes=st.integers(0, 12))
    def kill(self, change, writes):
        """The driver dies just before or after it puts a file in place, or deletes one."""
        self.change(*change)
        if not (child := os.fork()):
            left = iter(range(writes))

            def dying(call):
                return lambda *a, **k: os._exit(KILLED) if next(left, None) is None else call(*a, **k)

            os.replace, os.fsync, os.unlink = map(dying, (os.replace, os.fsync, os.unlink))
            try:
                mlmf_hpc.run(self.campaign(), self.directory, site="serial", run_again=True)
                os._exit(0)
            finally:
                os._exit(1)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) in (0, KILLED)

    @rule()
    def resume(self):
        if self.is_readable():
            campaign, _ = as_left(self.directory)
            result = mlmf_hpc.run(campaign, self.directory, site="serial")
            self.check(result, {output.name: output.key for output in campaign.outputs}, campaign.target.samples)

    @rule()
    def damage_the_manifest(self):
        if self.is_readable():
            (self.directory / "campaign.json").write_text("{")

    def is_readable(self):
        return (path := self.directory / "campaign.json").exists() and path.stat().st_size > 1

    @invariant()
    def every_value_that_was_ever_stored_is_still_there(self):
        paths = self.directory.glob("shards/*.h5")
        stored = {float(value) for path in paths for value in np.ravel(shard.read(path, 0, 99)["outputs"])}
        assert self.paid <= stored
        self.paid = stored

    @invariant()
    def what_can_be_read_is_right(self):
        if self.is_readable():
            campaign, result = as_left(self.directory)[0], mlmf_hpc.load_result(self.directory)
            self.check(result, {o.name: o.key for o in campaign.outputs if result.outputs[o.name].mean is not None})


class ChangesWithKeptFiles(Changes):
    keeps_files = True


TestFunction, TestProgram = Changes.TestCase, ChangesWithKeptFiles.TestCase
TestFunction.settings = TestProgram.settings = settings(max_examples=8, stateful_step_count=10, phases=[Phase.generate])
