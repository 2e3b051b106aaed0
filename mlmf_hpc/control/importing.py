"""Taking runs that were made elsewhere into a campaign directory, for the emulator to learn from."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.arrays import Array
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.documents import Document
from mlmf_hpc.errors import InputError, some, suggest
from mlmf_hpc.estimators.columns import Column, Fidelity
from mlmf_hpc.messages import Message
from mlmf_hpc.observations.event_table import ReadTable, read_runs
from mlmf_hpc.observations.options import ReadOptions
from mlmf_hpc.observations.record import match_name
from mlmf_hpc.sampling.inputs import EVENT
from mlmf_hpc.sampling.roles import SOBOL_POINTS, Stream
from mlmf_hpc.sources import imports
from mlmf_hpc.store import shard as shard_file
from mlmf_hpc.store.directory import Directory
from mlmf_hpc.store.runs import Store

# So many samples show the range of the campaign's inputs.
RANGE_SAMPLES = 4096


@dataclass(frozen=True)
class Imported(Document):
    """The result of `mlmf import`."""

    model: str
    level: int
    runs: int
    file: str  # in the campaign directory. Deleting it takes the runs out again
    compared_with: int  # so many of the campaign's own runs
    agrees: bool | None  # None until there are some
    warnings: list[str]


def _describing(table: ReadTable, campaign: Campaign, name: str) -> str | None:
    """The column that says which model or level each run is of, as `mlmf export` writes them."""
    return match_name(name, table.columns.keys() - {*campaign.input_names, *campaign.output_names})


def _models_in(table: ReadTable, campaign: Campaign) -> Array | None:
    """The name of each run's model, if the table gives it."""
    column = _describing(table, campaign, "model")
    if column is None:
        return None
    if column not in table.labels:
        return np.array([f"{number:g}" for number in table.columns[column]])
    names = [spec.name for spec in campaign.models]
    words = [match_name(word, names) or word for word in table.labels[column]]
    return np.array(words)[table.columns[column].astype(int)]


def _fidelity(campaign: Campaign, model: str | None, level: int | None, in_table: Array | None) -> Fidelity:
    names = [spec.name for spec in campaign.models]
    if model is None:
        mentioned = []
        if in_table is not None:
            mentioned = [name for name in names if name in in_table]
        model = mentioned[0] if mentioned else names[0]
    if model not in names:
        raise InputError(f"the campaign has no model {model}; {suggest(model, names)}")
    levels = campaign.levels_of(campaign.model(model))
    if level is None:
        return Fidelity(model, levels[-1])
    if level not in levels:
        raise InputError(f"{model} has no level {level}; choose from {some(map(str, levels), 32)}")
    return Fidelity(model, level)


def _heading(table: ReadTable, spellings: tuple[str, ...]) -> str | None:
    for spelling in spellings:
        heading = match_name(spelling, table.columns)
        if heading:
            return heading
    return None


def _column(table: ReadTable, path: Path, campaign: Campaign, *spellings: str) -> Array:
    name = spellings[0]
    heading = _heading(table, spellings)
    if heading is None and name in campaign.constants:
        return campaign.sampler().draw("", 0, 1)[:, campaign.sampler().names.index(name)].repeat(len(table.lines))
    if heading is None:
        raise InputError(
            f"{path}: has no column {name}; {suggest(name, table.columns)}. It needs every input and output"
        )
    if heading not in table.labels:
        return table.columns[heading]
    words = _known_words(campaign, name)
    codes = {word: code for code, word in enumerate(words)}
    for word in table.labels[heading]:
        if word in codes:
            continue
        problem = "which is no number"
        if codes:
            problem = f"which the campaign does not know; {suggest(word, words)}"
        raise InputError(f"{path}: the column {heading} holds {word!r}, {problem}")
    label_codes = np.array([codes[word] for word in table.labels[heading]], float)
    return label_codes[table.columns[heading].astype(int)]


def _known_words(campaign: Campaign, name: str) -> Array | list[str]:
    """The words that an input can be, in the order of their codes."""
    if name == EVENT:
        return [event.name for event in campaign.events]
    return campaign.sampler().labels.get(name, [])


def _inputs(table: ReadTable, path: Path, campaign: Campaign) -> Array:
    return np.column_stack([_column(table, path, campaign, name, f"input_{name}") for name in campaign.sampler().names])


def _outputs(table: ReadTable, path: Path, campaign: Campaign) -> Array:
    columns = []
    for output in campaign.returned:
        prefixed = f"output_{output.name}"
        name = prefixed if output.name in campaign.input_names else output.name
        columns.append(_column(table, path, campaign, name, output.key or prefixed))
    return np.column_stack(columns)


def _selected(
    table: ReadTable, campaign: Campaign, fidelity: Fidelity, models: Array | None, warnings: list[str]
) -> Array:
    """A table with the columns model and level may hold the runs of others too. Adds to `warnings`."""
    kept = np.ones(len(table.lines), bool)
    level = _describing(table, campaign, "level")
    if level and level not in table.labels:
        kept &= table.columns[level] == fidelity.level
    elif level:
        warnings.append(f"the column {level} holds text, so all rows are taken as level {fidelity.level}; check that")
    if models is None:
        return kept
    [first, *others] = np.unique(models)
    names = [spec.name for spec in campaign.models]
    if others or first in names:
        unknown = sorted({first, *others} - set(names))
        if unknown:
            warnings.append(f"the rows of {some(unknown)} were left out, since the campaign has no such model")
        return kept & (models == fidelity.model)
    warnings.append(
        f"the column model says {first}, which the campaign lacks; its runs are taken as {fidelity.model}'s"
    )
    return kept


def _range_warnings(campaign: Campaign, inputs: Array) -> list[str]:
    sampler = campaign.sampler()
    drawn = sampler.draw(SOBOL_POINTS, 0, RANGE_SAMPLES)
    is_outside = (inputs < drawn.min(axis=0)) | (inputs > drawn.max(axis=0))
    names = np.array(sampler.names)[is_outside.mean(axis=0) > 0.5]
    if not len(names):
        return []
    return [f"most of these runs have {some(names)} outside the campaign's range; check the units"]


def _store(
    campaign: Campaign, directory: Directory, column: Column, inputs: Array, outputs: Array, warnings: list[str]
) -> shard_file.Shard:
    """The shard of these runs, which is written unless it is there. Adds to `warnings`."""
    store = Store(directory)
    pieces = store.pieces.get(column)
    if pieces:
        warnings.append("these runs had been imported already")
        return pieces[0].shard
    count = len(inputs)
    rows = {
        "inputs": inputs,
        "outputs": outputs,
        "status": np.zeros(count, np.uint8),
        "core_seconds": np.zeros(count),
    }
    directory.shards.mkdir(exist_ok=True)
    names = [directory.names.output(column.model, name) for name in campaign.returned_names]
    return shard_file.write(directory, column, 0, count, store.new_stamp(), [rows], names)


def import_runs(
    opened: StoredCampaign, path: Path, model: str | None, level: int | None, options: ReadOptions
) -> Imported:
    """By default they are runs of the best model that the table names, or else the first, at its finest level."""
    campaign = opened.campaign
    directory = opened.directory.imports
    if campaign.alternatives:
        raise InputError(f"{directory.root} has options or scenarios, and their emulator learns only from paired runs")
    if campaign.fields:
        raise InputError(
            f"{directory.root} has the field {campaign.fields[0].name}, and a table of runs holds only numbers"
        )
    table = read_runs(path, options)
    models = _models_in(table, campaign)
    fidelity = _fidelity(campaign, model, level, models)
    inputs = _inputs(table, path, campaign)
    outputs = _outputs(table, path, campaign)
    warnings = list(table.warnings)
    chosen = _selected(table, campaign, fidelity, models, warnings)
    kept = chosen & np.isfinite(inputs).all(axis=1) & np.isfinite(outputs).all(axis=1)
    gaps = table.lines[chosen & ~kept]
    if gaps.size:
        warnings.append(f"runs that lack a value were left out: {len(gaps):,}, on line {some(map(str, gaps))}")
    if not kept.any():
        raise InputError(
            Message(
                "{path}: has no complete run of {model} at level {level}; check {--model} and {--level}",
                path=path,
                model=fidelity.model,
                level=fidelity.level,
            )
        )
    inputs = inputs[kept]
    outputs = outputs[kept]
    digest = hashlib.sha256(inputs.tobytes() + outputs.tobytes()).hexdigest()[:8]
    column = fidelity.on(Stream.of_imported_runs(digest))
    shard = _store(campaign, directory, column, inputs, outputs, warnings)

    opened = StoredCampaign.open(directory.root)
    checks = opened.reading(lambda stored: imports.checked_imports(campaign, stored.study.runs, stored.lengths()))
    [check] = [check for check in checks if check.column == column]
    warnings += _range_warnings(campaign, inputs)
    if check.differing:
        warnings.append(check.warning())
    if not campaign.method.emulator:
        warnings += imports.import_warnings(campaign, opened.study.runs, {})
    agrees = None
    if check.judged_on:
        agrees = not check.differing
    return Imported(
        model=fidelity.model,
        level=fidelity.level,
        runs=len(inputs),
        file=f"{directory.shard_folder}/{shard.name}",
        compared_with=check.judged_on,
        agrees=agrees,
        warnings=warnings,
    )
