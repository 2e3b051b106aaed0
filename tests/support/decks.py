"""SFINCS decks for tests, and what a campaign makes of them."""

import sys
from pathlib import Path

import numpy as np

from mlmf_hpc import Campaign
from mlmf_hpc.models.solvers.keywords import Keywords
from mlmf_hpc.models.solvers.sfincs import Sfincs
from mlmf_hpc.models.solvers.xbeach import XBeach

TIMES = "tref = 20100201 000000\ntstart = 20100201 010000\ntstop = 20100201 030000\n"


def write_deck(folder, mask, bed=None, rotation=0, as_text=False, **files):
    """Cells are 10 m square, from the origin. `files` are further ones, by keyword, such as bzsfile="0 1"."""
    folder.mkdir(exist_ok=True)
    mask = np.array(mask)
    bed = np.full(mask.shape, -1.0) if bed is None else np.array(bed)
    cells = np.flatnonzero(mask.T)
    if as_text:
        np.savetxt(folder / "msk", mask, fmt="%d")
        np.savetxt(folder / "dep", np.where(mask, bed, -9999))
    else:
        np.append(len(cells), cells + 1).astype("<i4").tofile(folder / "ind")
        mask.T.ravel()[cells].astype("i1").tofile(folder / "msk")
        bed.T.ravel()[cells].astype("<f4").tofile(folder / "dep")
    for key, text in files.items():
        (folder / key).write_text(text + "\n")
    keys = {"nmax": len(mask), "mmax": mask.shape[1], "dx": 10, "dy": 10, "x0": 0, "y0": 0, "rotation": rotation}
    keys |= {"mskfile": "msk", "depfile": "dep", **({"inputformat": "asc"} if as_text else {"indexfile": "ind"})}
    lines = (f"{key} = {value}\n" for key, value in (keys | {key: key for key in files}).items())
    (folder / "sfincs.inp").write_text(TIMES + "".join(lines))


def install_standin(project):
    script = Path(__file__).with_name("sfincs_standin.py")
    project.write("sfincs", f'#!/bin/sh\nexec "{sys.executable}" "{script}"\n')


def solver(deck, inputs=None, outputs=({"name": "y", "x": 15, "y": 15},), **keys):
    kind = "xbeach" if (deck / "params.txt").exists() else "sfincs"
    model = {"name": kind, kind: str(deck)} | keys
    campaign = Campaign(inputs=inputs or {}, outputs=outputs, target={"samples": 2}, models=[model])
    return {"xbeach": XBeach, "sfincs": Sfincs}[kind](campaign, campaign.models[0])


def prepared(model, workdir):
    """The deck of a run whose inputs are all constant, as the solver would find it."""
    workdir.mkdir()
    names = model.templates.names(model.campaign.constants, 0, 1)
    model._folder.fill(workdir, names)
    model.adjust(workdir, names)
    return model.deck(workdir)


def mask_of(deck: Keywords):
    rows, columns = int(deck.number("nmax")), int(deck.number("mmax"))
    if deck.word("inputformat") == "asc":
        return np.loadtxt(deck.file("mskfile"), ndmin=2).astype(int)
    mask = np.zeros(rows * columns, int)
    mask[np.fromfile(deck.file("indexfile"), "<i4")[1:] - 1] = np.fromfile(deck.file("mskfile"), "i1")
    return mask.reshape(columns, rows).T


def kinds_at(deck, key):
    """The mask's value in the cell of each point of a file, found as SFINCS does."""
    points = np.loadtxt(deck.file(key), usecols=(0, 1), ndmin=2) @ [1, 1j]
    turned = (points - complex(deck.number("x0"), deck.number("y0"))) / np.exp(1j * np.radians(deck.number("rotation")))
    rows, columns = (
        np.floor(v).astype(int) for v in (turned.imag / deck.number("dy"), turned.real / deck.number("dx"))
    )
    assert min(rows.min(), columns.min()) >= 0
    return mask_of(deck)[rows, columns].tolist()
