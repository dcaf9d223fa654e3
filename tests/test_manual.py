"""The manual's examples run, and its links and lists are whole."""

import re
import shlex
from pathlib import Path

import pytest

import wedgeless as wl
from wedgeless.studies.case import SETTINGS

CHECKOUT = Path(__file__).parents[1]
PAGES = [
    CHECKOUT / "README.md",
    *sorted(CHECKOUT.glob("docs/*.md")),
    CHECKOUT / "results/README.md",
]
BLOCK = re.compile(r"^```(sh|python|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_the_examples_run(page, cli, tmp_path, monkeypatch):
    """Every fenced block, in order. A TOML block's first line names its file."""
    blocks, names = BLOCK.findall((CHECKOUT / page).read_text(encoding="utf-8")), {}
    monkeypatch.chdir(tmp_path)
    assert blocks
    for language, text in blocks:
        if language == "python":
            exec(text, names)
        elif language == "toml":
            Path(text.splitlines()[0].strip("# ")).write_text(text, encoding="utf-8")
        else:
            for line in text.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                result = cli(*arguments)
                assert (program, result.status) == ("wedgeless", 0), result.err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(CHECKOUT)))
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_api_page_lists_the_public_names():
    text = (CHECKOUT / "docs/api.md").read_text(encoding="utf-8")
    for name in wl.__all__:
        assert re.search(rf"`{name}\b", text), name
        assert getattr(wl, name).__doc__, name


def test_the_studies_page_lists_every_key():
    text = (CHECKOUT / "docs/studies.md").read_text(encoding="utf-8")
    assert [key for key in SETTINGS if f"`{key}`" not in text] == []
