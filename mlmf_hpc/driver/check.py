"""Trying each model once, before any core-time is spent."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

from mlmf_hpc.cluster import node
from mlmf_hpc.cluster.batch import Batch, Context
from mlmf_hpc.cluster.failures import describe
from mlmf_hpc.config.campaign import Campaign
from mlmf_hpc.driver.result import Document
from mlmf_hpc.errors import ModelError
from mlmf_hpc.models.sources import find_sources
from mlmf_hpc.store import shard
from mlmf_hpc.store.directory import Directory


@dataclass(frozen=True)
class Trial:
    model: str
    level: int
    seconds: float
    outputs: dict[str, float]


@dataclass(frozen=True)
class Check(Document):
    name: str
    inputs: dict[str, float]
    models: list[Trial]


def check(campaign: Campaign) -> Check:
    """Run each model at its coarsest level on the campaign's first sample, as a worker would."""
    sources = find_sources(campaign)
    once = campaign.replace(
        method=campaign.method.model_copy(update={"on_failure": "stop"}),
        models=[model.model_copy(update={"retries": 0}) for model in campaign.models],
    )
    trials = []
    with tempfile.TemporaryDirectory(prefix="mlmf-") as folder:
        directory = Directory(Path(folder))
        directory.shards.mkdir()
        worker = node.Node(node.Setup.of(Context(once, directory, sources)), folder)
        try:
            for model in campaign.models:
                column = campaign.hierarchy().column(model.name, 0)
                receipt = worker.run(Batch(column, 0, 1, cores=model.cores))
                if receipt and receipt.failure:
                    raise ModelError(describe(column, receipt.failure))
                if not receipt or not receipt.shard:
                    raise (receipt and receipt.error) or ModelError(f"{model.name} killed the process that ran it")
                rows = shard.read(directory.shards / receipt.shard.name, 0, 1)
                outputs = dict(zip(campaign.output_names, rows["outputs"][0].tolist(), strict=True))
                trials.append(Trial(model.name, column.level, receipt.longest, outputs))
        finally:
            worker.close()
    return Check(campaign.name, dict(zip(campaign.sampler().names, rows["inputs"][0].tolist(), strict=True)), trials)
