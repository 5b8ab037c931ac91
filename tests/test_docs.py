"""Every example in the docs runs, and every link leads somewhere."""

import inspect
import re
import shlex
from pathlib import Path

import pytest

import cvx_adapton as ca
from cvx_adapton.online.algorithm import adapt
from tests.helpers import command

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path(code.split()[1]).write_text(code)
        for line in code.splitlines():
            if line.startswith("cvx-adapton ") and "--scheduler" not in line:
                result = command(*shlex.split(line, comments=True)[1:])
                assert result.exit_code == 0, result.output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for file, anchor in re.findall(r"\]\(([^)#\s]*)#?([^)\s]*)\)", BLOCK.sub("", page.read_text())):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_public_name_loads_and_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    assert [name for name in ca.__all__ if name not in text or not getattr(ca, name).__doc__] == []


def test_the_algorithm_that_the_docs_show_is_the_one_that_runs():
    assert inspect.getsource(adapt) in (ROOT / "docs" / "architecture.md").read_text()
