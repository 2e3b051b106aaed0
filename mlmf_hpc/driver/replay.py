"""Running one sample again, in the foreground."""

import tempfile
from contextlib import chdir
from dataclasses import dataclass
from pathlib import Path

from mlmf_hpc.cluster.batch import Batch, Context, Failure
from mlmf_hpc.cluster.evaluation import Evaluator, Sheet
from mlmf_hpc.cluster.failures import describe
from mlmf_hpc.cluster.serial import printing_to_stderr, time_limit
from mlmf_hpc.driver.records import Records
from mlmf_hpc.driver.result import Document
from mlmf_hpc.errors import InputError, ModelError, suggest
from mlmf_hpc.estimators.protocol import Column
from mlmf_hpc.models.sources import find_sources
from mlmf_hpc.models.user_code import fresh_imports
from mlmf_hpc.store.directory import Directory, run_name


@dataclass(frozen=True)
class Replay(Document):
    run: str
    inputs: dict[str, float]
    outputs: dict[str, float]
    seconds: float
    folder: str | None = None


def _find(records: Records, name: str | None) -> tuple[Column, int]:
    if name is None:
        if not (failure := records.ledger.last("failure")):
            raise InputError(f"no run has failed in {records.directory.root}; name one as MODEL-LEVEL-STREAM-SAMPLE")
        return Column(failure["stream"], failure["model"], failure["level"]), failure["sample"]
    stem, _, index = Path(name).name.rpartition("-")
    columns = {run_name(column, 0).removesuffix("-0"): column for column in records.ordered()}
    if stem not in columns or not (index.isascii() and index.isdigit() and len(index) < 16):
        raise InputError(f"there is no run {name}; {suggest(name, (f'{known}-0' for known in columns))}")
    return columns[stem], int(index)


def replay(path: Path, name: str | None) -> Replay:
    """With the models' code as it is now. Nothing is stored but the run's folder."""
    records = Records.open(path)
    campaign, (column, index) = records.campaign, _find(records, name)
    context = Context(campaign, Directory(path.absolute()), find_sources(campaign))
    spec, sampler, sheet = campaign.model(column.model), campaign.sampler(), Sheet(campaign)
    workdir = context.directory.replayed_run(column, index)
    try:
        workdir.parent.mkdir(exist_ok=True)
    except OSError:  # The directory may be someone else's.
        workdir = Path(tempfile.mkdtemp(prefix="mlmf-")) / workdir.name
    sheet.inputs[:1] = sampler.draw(column.stream, index, index + 1)
    inputs = dict(zip(sampler.names, sheet.inputs[0].tolist(), strict=True))
    with fresh_imports(context.python_files()), chdir(campaign.folder), printing_to_stderr():
        evaluate = Evaluator(context, sheet, workdir, echo=True)
        with time_limit(sheet, spec.timeout):
            fault = evaluate(Batch(column, index, index + 1, cores=spec.cores), range(1), 0.0)
    folder = str(workdir) if workdir.exists() else None
    if fault:
        kept = f"\n  Its folder is {folder}" if folder else ""
        raise ModelError(describe(column, Failure(index, inputs, 1, fault.error, fault.seconds)) + kept)
    outputs = dict(zip(campaign.output_names, sheet.outputs[0].tolist(), strict=True))
    return Replay(run_name(column, index), inputs, outputs, float(sheet.seconds[0]), folder)
