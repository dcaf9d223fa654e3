import importlib.util
from pathlib import Path

import pytest

from wedgeless.layouts.rules import rules_layout


@pytest.fixture(scope="session")
def pyradiosky_data():
    return Path(importlib.util.find_spec("pyradiosky").origin).parent / "data"


@pytest.fixture(scope="session")
def paper_array():
    return rules_layout()
