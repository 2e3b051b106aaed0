import importlib.util
from pathlib import Path

import pytest

import mlmf_hpc.examples

EXAMPLES = Path(mlmf_hpc.examples.__file__).parent


@pytest.fixture(scope="session")
def load_example():
    """`load_example("wave")` is that example's model.py; a second argument names another of its modules."""

    def load(example, module="model"):
        folder = EXAMPLES / example
        with pytest.MonkeyPatch.context() as patch:
            patch.syspath_prepend(folder)
            if module != "model":
                # numba's cache records the module's name, so it must be the one that model.py imports.
                return importlib.import_module(module)
            # Every example has a model.py, so none may take that name in sys.modules.
            spec = importlib.util.spec_from_file_location(f"{example}_model", folder / "model.py")
            model = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(model)
            return model

    return load
