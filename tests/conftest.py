import os

# Tests run side by side, and small matrices gain nothing from threads.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import importlib  # noqa: E402
import pkgutil  # noqa: E402
from pathlib import Path  # noqa: E402

import pytest  # noqa: E402
from hypothesis import Phase, settings  # noqa: E402

import conicvar  # noqa: E402

# Hypothesis also draws the constants of the modules that are loaded. With all of them loaded, its
# examples do not depend on which tests ran before.
for module in pkgutil.walk_packages(conicvar.__path__, "conicvar."):
    if module.name != "conicvar.__main__":
        importlib.import_module(module.name)

# Most properties draw a seed, which is no simpler for being smaller, so failures are not shrunk.
common = {"deadline": None, "database": None, "phases": [Phase.explicit, Phase.generate]}
settings.register_profile("seeded", derandomize=True, max_examples=25, **common)
settings.register_profile("thorough", max_examples=400, **common)
settings.load_profile("seeded")


@pytest.fixture
def data_folder():
    if "CONICVAR_DATA" not in os.environ:
        pytest.skip("CONICVAR_DATA does not point to the public panels")
    return Path(os.environ["CONICVAR_DATA"])


@pytest.fixture
def cli(capsys):
    """Run the command line in this process; returns the exit code, stdout and stderr."""
    from conicvar._cli.main import main

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
