import os
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

from wedgeless.cli.main import run

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of other people's skies and layouts, which the project does not hold."""
    folder = os.environ.get("WEDGELESS_TEST_DATA")
    if not folder:
        pytest.skip("WEDGELESS_TEST_DATA does not name the folder of real skies and layouts")
    return Path(folder).resolve()


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("WEDGELESS_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def cli(capsys):
    """Run a command in this process; the result has `status`, `out` and `err`."""

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return call
