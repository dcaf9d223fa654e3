"""The wheel, installed with no extras outside the checkout, and run with no network."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib.image import imread

CHECKOUT = Path(__file__).parents[1]
NO_NETWORK = """
import os, sys

def refuse(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo"):
        print("tried the network:", arguments, file=sys.stderr, flush=True)
        os._exit(3)

sys.addaudithook(refuse)
"""


def uv(*arguments):
    subprocess.run([sys.executable, "-m", "uv", "--quiet", *arguments], check=True)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Runs the installed command in a scratch folder."""
    pytest.importorskip("uv")
    folder = tmp_path_factory.mktemp("wheel")
    uv("build", "--wheel", CHECKOUT, "--out-dir", folder)
    uv("venv", "--python", sys.executable, folder / "env")
    constraints = "--constraint", CHECKOUT / "constraints.txt"
    uv("pip", "install", "--python", folder / "env", *constraints, *folder.glob("*.whl"))
    [package] = folder.glob("env/lib/*/site-packages/wedgeless")
    assert (package / "py.typed").is_file()
    (package.parent / "sitecustomize.py").write_text(NO_NETWORK)
    # Permissions do not stop root, so a file also blocks each place where caches would go.
    for place in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (place / "__pycache__").touch()
        place.chmod(0o555)
    settings = {key: value for key, value in os.environ.items() if not key.startswith("PYTHON")}
    settings |= {"HOME": str(folder), "XDG_CACHE_HOME": str(folder / "cache")}

    def run(*arguments):
        command = [folder / "env" / "bin" / "wedgeless", *arguments, "-o", "out"]
        done = subprocess.run(command, cwd=folder, env=settings, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert "warning" not in done.stderr
        return folder / "out", json.loads((folder / "out" / "summary.json").read_text())

    return run


def test_compare_and_the_quick_paper(installed):
    rows = installed("compare")[1]["results"]
    assert [row["sky"] for row in rows[::3]] == ["gleam-like (synthetic)", "gsm-like (synthetic)"]
    # The stand-in skies against the levels of the real ones.
    levels = [row["log10_wedge_level"] for row in rows]
    assert levels == pytest.approx([5.3, 4.1, -5.0, 8.2, 5.8, -7.6], abs=1)

    out, summary = installed("paper", "--quick")
    assert summary["quick"] is True
    assert [name[:5] for name in summary["figures"]] == [f"fig{n:02}" for n in range(1, 18)]
    for name in summary["figures"]:
        assert imread(out / "figures" / f"{name}.png").std() > 0.05
        assert (out / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    cases = summary["figures"]["fig09_spectra"]["cases"]
    level = {case["case"]: case["log10_wedge_level"] for case in cases}
    assert level["RULES"] + 4 < level["Random"] < level["Hexagonal"]

    (out / "figures" / "fig12_rho.png").unlink()
    assert installed("paper", "--quick", "--figure", "12")[1] == summary
    assert (out / "figures" / "fig12_rho.png").is_file()
