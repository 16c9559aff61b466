import logging
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import HealthCheck, settings

from rdsbr.cli import main

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    group = parser.getgroup("crosscheck", "the long mode of tests/crosscheck")
    group.addoption("--crosscheck-minutes", type=float, help="Try each property for this many minutes.")
    group.addoption("--crosscheck-examples", type=int, help="Try each property on this many models.")
    group.addoption("--crosscheck-seed", type=int, default=0, help="The seed from which the models are generated.")


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process, and returns the exit status, the output and the messages."""

    def call(*arguments):
        try:
            main([str(argument) for argument in arguments])
            status = 0
        except SystemExit as stop:
            status = stop.code
        logging.getLogger("rdsbr").handlers.clear()  # its stream closes with this test
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def write(tmp_path):
    def save(text, name="model.toml", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save
