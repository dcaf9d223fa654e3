import ast
import subprocess
import sys
from pathlib import Path

import wedgeless

PACKAGE = Path(wedgeless.__file__).parent
LAYERS = ["layouts", "skies", "observing", "spectra", "plots", "studies", "cli"]


def layer(name):
    return LAYERS.index(name) if name in LAYERS else -1


def test_imports_point_one_way():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__main__.py"}:
        own = layer(path.relative_to(PACKAGE).parts[0])
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("wedgeless."):
                assert layer(node.module.split(".")[1]) <= own, f"{path} imports {node.module}"


def test_help_loads_no_slow_library():
    slow = {"astropy", "matplotlib", "numba", "pyuvdata", "scipy", "h5py"}
    script = "import sys; from wedgeless.cli.main import run; run(['-h']); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "Usage: wedgeless" in loaded.stdout
    assert not slow & set(loaded.stdout.split())
