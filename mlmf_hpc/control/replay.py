"""Running one sample again, in the foreground."""

import tempfile
from contextlib import chdir
from dataclasses import dataclass
from pathlib import Path

from mlmf_hpc.analysis.stored_campaign import StoredCampaign
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.documents import Document
from mlmf_hpc.errors import InputError, ModelError, suggest
from mlmf_hpc.estimators.columns import Column
from mlmf_hpc.execution.backends.serial import printing_to_stderr, time_limit
from mlmf_hpc.execution.batch import Batch, Context, Failure
from mlmf_hpc.execution.dispatch.failures import describe
from mlmf_hpc.execution.worker.batch_sheet import BatchSheet
from mlmf_hpc.execution.worker.evaluation import Evaluator
from mlmf_hpc.models.sources import find_sources
from mlmf_hpc.models.user_code import fresh_imports
from mlmf_hpc.sampling.catalogue import EVERY_ROW
from mlmf_hpc.store.directory import run_name


@dataclass(frozen=True)
class Replay(Document):
    """The result of `mlmf replay`."""

    run: str
    inputs: dict[str, float | str]
    outputs: dict[str, float]
    seconds: float
    folder: str | None = None


# Sample numbers have at most this many digits: beyond any campaign, and safely within a 64-bit integer.
_MAX_INDEX_DIGITS = 15


def _last_failed_run(opened: StoredCampaign) -> tuple[Column, int]:
    failure = opened.ledger.last("failure")
    if not failure:
        raise InputError(f"no run has failed in {opened.directory.root}; name one as MODEL-LEVEL-STREAM-SAMPLE")
    return Column(failure["stream"], failure["model"], failure["level"]), failure["sample"]


def _named_run(opened: StoredCampaign, name: str) -> tuple[Column, int]:
    stem, _, index = Path(name).name.rpartition("-")
    lengths = opened.ordered_runs()
    columns = {f"{column.model}-{column.level}-{column.stream}": column for column in lengths}
    columns |= {run_name(column, 0).removesuffix("-0"): column for column in lengths}
    is_number = index.isascii() and index.isdigit() and len(index) <= _MAX_INDEX_DIGITS
    if stem not in columns or not is_number:
        raise InputError(f"there is no run {name}; {suggest(name, (f'{known}-0' for known in columns))}")
    column = columns[stem]
    count = lengths[column]
    if column.stream == EVERY_ROW and int(index) >= count:
        raise InputError(f"there is no run {name}; the catalogue's events are numbered from 0 to {count - 1}")
    return column, int(index)


def replay(path: Path, campaign: Campaign, name: str | None) -> Replay:
    """Repeat a run, by default the last that failed, with the model's current code. Only its folder is kept."""
    opened = StoredCampaign.open(path)
    if name is None:
        column, index = _last_failed_run(opened)
    else:
        column, index = _named_run(opened, name)
    campaign = campaign.flattened()
    context = Context(campaign, opened.directory.absolute(), find_sources(campaign))
    needs = campaign.needs(column.fidelity)
    sampler = opened.runs_of(column.model).sampler
    sheet = BatchSheet(campaign)
    workdir = context.directory.replayed_run(column, index)
    try:
        workdir.parent.mkdir(exist_ok=True)
    except OSError:  # The directory may be someone else's.
        workdir = Path(tempfile.mkdtemp(prefix="mlmf-")) / workdir.name
    sheet.inputs[:1] = sampler.draw(column.stream, index, index + 1)
    inputs = sampler.named(sheet.inputs[0])
    with (
        fresh_imports(context.python_files()),
        chdir(campaign.folder),
        printing_to_stderr(),
        tempfile.TemporaryDirectory(prefix="mlmf-") as scratch,
        time_limit(sheet, needs.timeout),
    ):
        evaluate = Evaluator(context, sheet, workdir, echo=True, scratch=Path(scratch))
        fault = evaluate(Batch(column, index, index + 1, cores=needs.cores), rows=range(1), until=0.0)
    folder = str(workdir) if workdir.exists() else None
    if fault:
        failure = Failure(sample=index, inputs=inputs, attempts=1, error=fault.error, core_seconds=fault.seconds)
        message = describe(column, failure)
        if folder:
            message += f"\n  Its folder is {folder}"
        raise ModelError(message)
    outputs = {}
    for output, value in zip(campaign.returned, sheet.outputs[0].tolist(), strict=True):
        label = f"{output.name} (mean)" if output.field else output.name
        outputs[label] = value
    return Replay(run_name(column, index), inputs, outputs, float(sheet.seconds[0]), folder)
