"""A generated deck with its campaign, and the comparison of what that gives with what the solver gives by hand."""

import os
import subprocess
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Truth(NamedTuple):
    """The right value of one output. It may lie anywhere from `low` to `high`; NaN in both marks no value."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def near(cls, values, tolerance, unsure=False):
        """`unsure` marks cells at the edge of the flood, which the slightest difference makes wet or dry."""
        margin = np.where(unsure, np.inf, tolerance)
        return cls(values - margin, values + margin)

    def at(self, index):
        return Truth(self.low[index], self.high[index])


@dataclass
class Case:
    """The campaign's deck is in `folder / "deck"`, and the one to run by hand in `folder / "hand"`."""

    folder: Path
    features: dict
    model: dict
    outputs: list
    inputs: dict = field(default_factory=dict)
    crs: str | None = None
    refusal: str | None = None  # a pattern for the message, if the campaign is right to refuse this deck

    def ask(self, name, place=None, **reader):
        """Add an output: a number if it has a place, and otherwise a map."""
        where = {"field": True} if place is None else dict(zip("xy", map(float, place), strict=False))
        self.outputs.append({"name": name} | where)
        self.model.setdefault("outputs", {})[name] = reader


def choose(rng, choices, fixed):
    """One value for each feature. Those that are `fixed` are given, and with any given the others take their first."""
    drawn = {name: values[rng.integers(len(values))] for name, values in choices.items()}
    return drawn if not fixed else {name: values[0] for name, values in choices.items()} | fixed


def write_keywords(path, keys, line_end="\n"):
    lines = [f"{key:<14} = {value}" for key, value in keys.items() if value is not None]
    path.write_bytes(line_end.join([*lines, ""]).replace("\n", line_end).replace("\r\r", "\r").encode())


def run_by_hand(program, folder, **variables):
    environment = os.environ | {"OMP_NUM_THREADS": "1"} | variables
    done = subprocess.run([program], cwd=folder, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, f"the generated deck fails by hand:\n{done.stdout[-800:]}\n{done.stderr[-800:]}"


def disagreements(found, truths):
    """A line for each output that is not what it should be."""
    lines = []
    for name, (low, high) in truths.items():
        values = np.reshape(found[name], np.shape(low))
        is_right = ((values >= low) & (values <= high)) | (np.isnan(values) & np.isnan(low))
        if not is_right.all():
            worst = np.argmax(np.where(is_right, -1, np.nan_to_num(np.fmax(low - values, values - high), nan=np.inf)))
            lines.append(
                f"{name} is wrong in {np.count_nonzero(~is_right)} of {values.size}; at {worst} it is "
                f"{values.flat[worst]:.5g}, and not {np.ravel(low)[worst]:.5g} to {np.ravel(high)[worst]:.5g}"
            )
    return lines
