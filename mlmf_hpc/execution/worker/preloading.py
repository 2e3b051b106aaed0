"""What a node imports once, before it forks its supervisors."""

import ast
import importlib
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

from mlmf_hpc.config.models import ProgramSpec
from mlmf_hpc.execution.batch import Context
from mlmf_hpc.models import kind_of

# Libraries that can be imported before a fork. Others may start threads, MPI or a GPU, so each slot imports its own.
SHARED_LIBRARIES = "numpy", "scipy", "pandas", "xarray", "h5py", "netCDF4", "rasterio", "pyproj", "shapely"


def preload(context: Context, models: Collection[str], draws: bool) -> None:
    """Run none of the user's code, and raise nothing: a slot meets the same error, and reports it."""
    campaign = context.campaign
    modules = []
    if draws:
        modules += ["numpy.random", "scipy.stats"]
    for spec in campaign.models:
        if spec.name not in models:
            continue
        for source in context.sources.get(spec.name, {}).values():
            if source.path and source.code and source.path.suffix == ".py" and source.code.imported:
                modules += _shared_imports(source.path)
        with suppress(Exception):
            kind = kind_of(spec)
            if isinstance(spec, ProgramSpec):
                kind.load(campaign.running(spec.name), spec.model_copy(update={"prepare": None, "read": None}))
    for module in modules:
        with suppress(Exception):
            importlib.import_module(module)


def _shared_imports(file: Path) -> Iterator[str]:
    """The modules of the shared libraries that a file imports as it is loaded. Some of the names are no modules."""
    statements: list[ast.stmt] = []
    with suppress(OSError, SyntaxError, ValueError):
        statements = ast.parse(file.read_bytes()).body
    for statement in statements:
        names = []
        if isinstance(statement, ast.Import):
            names = [alias.name for alias in statement.names]
        elif isinstance(statement, ast.ImportFrom) and not statement.level:
            names = [f"{statement.module}.{alias.name}" for alias in statement.names]
        yield from (name for name in names if name.partition(".")[0] in SHARED_LIBRARIES)
