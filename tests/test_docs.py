"""The README and the manual: their examples run, their links resolve, and the reference is complete."""

import json
import re
import shlex
import shutil
import zipfile
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import ssm
from ssm._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "notebooks/README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def each(paths):
    return pytest.mark.parametrize("page", paths, ids=[str(path.relative_to(ROOT)) for path in paths])


def prose(page):
    if page.suffix == ".md":
        return FENCE.sub("", page.read_text("utf-8"))
    cells = json.loads(page.read_text("utf-8"))["cells"]
    return "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")


def quoted(page):
    """The names with which the page's `code` spans begin."""
    return {re.match(r"\w*", span)[0] for span in re.findall(r"`([^`]+)`", prose(ROOT / "docs" / page))}


@each([page for page in PAGES if FENCE.search(page.read_text("utf-8"))])
def test_the_examples_run(page, tmp_path, monkeypatch):
    """The Python blocks of a page share their names, as in one script."""
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}
    for block in FENCE.finditer(text):
        language, code = block.groups()
        if language == "python":
            exec(compile("\n" * text.count("\n", 0, block.start(2)) + code, page, "exec"), names)
        elif language == "sh":
            for command in re.findall(r"^ssm (.*)", code, re.MULTILINE):
                assert main(shlex.split(command, comments=True)) == 0, command
    plt.close("all")


@each(PAGES + NOTEBOOKS)
def test_the_links_resolve(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_page_and_notebook_is_listed():
    for page in PAGES[2:] + NOTEBOOKS:
        index = page.with_name("README.md")
        assert page == index or f"]({page.name})" in prose(index), page.name


def test_the_reference_has_every_public_name():
    names = {*ssm.__all__, *ssm.plots.__all__, *ssm.datasets.__all__}
    for kind in ssm.Model, ssm.Estimate, ssm.Fit, ssm.Posterior, ssm.Online:
        names |= {name for name in vars(kind) if not name.startswith("_")}
    names |= {name for name, value in vars(ssm.StateSpace).items() if callable(value) and not name.startswith("_")}
    assert names - quoted("reference.md") == set()


@each(sorted(ROOT.glob("tests/fixtures/*.ssm")))
def test_every_saved_field_is_described(page):
    with zipfile.ZipFile(page) as archive:
        manifest = json.loads(archive.read("manifest.json"))
    fields = {*manifest, *(name for part in ("method", "tail", "report", "swarm") for name in manifest.get(part, ()))}
    assert fields - quoted("saving.md") == set()


@each(NOTEBOOKS)
def test_a_notebook_is_small_executed_and_public(page):
    text = page.read_text("utf-8")
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    assert len(text) < 600_000
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert not re.search(r'"stderr"[,\n]|"output_type": "error"|site-packages', text)
    assert not re.search(r"\._\w", "".join(line for cell in cells for line in cell["source"]))
