"""The README and the docs as a reader would use them."""

import re
from pathlib import Path

import pytest

from experiments import report
from tests.support import assert_feasible

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NEEDS_MORE = {"distributed.md": "torchrun"}


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def run(page):
    """A page's snippets build on each other."""
    names = {}
    for snippet in snippets(page):
        exec(compile(snippet, page.name, "exec"), names)
    return names


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("error::torchnum.errors.NUMWarning")
def test_the_readme_does_what_it_says():
    names = run(PAGES[0])
    assert names["solution"].status == "optimal"
    own = names["model"].solution()
    assert own.gap <= 1e-3
    assert_feasible(names["problem"], own)
    assert names["capacity"].grad.max() > 0


def test_the_guide_prints_what_it_shows(capsys):
    guide = ROOT / "docs" / "guide.md"
    run(guide)
    shown = re.findall(r"^```text\n(.*?)^```", guide.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    assert capsys.readouterr().out == "".join(shown)


@pytest.mark.filterwarnings("ignore:.* can get nothing")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES[1:] if snippets(page) and page.name not in NEEDS_MORE],
    ids=lambda page: page.name,
)
def test_snippets_run(page):
    assert len(run(page)) > 1


@pytest.mark.parametrize(
    "page", [*PAGES, *report.MEASURED.glob("*.md")], ids=lambda page: str(page.relative_to(ROOT))
)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text("utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
            assert anchor in slugs, link


def test_the_readme_lists_every_page():
    index = PAGES[0].read_text("utf-8").partition("\n## Docs\n")[2]
    assert [page.name for page in PAGES[1:] if f"](docs/{page.name})" not in index] == []


def test_a_table_is_published_where_it_stands(tmp_path, monkeypatch):
    for folder in ("DOCS", "MEASURED"):
        monkeypatch.setattr(report, folder, tmp_path / folder)
        (tmp_path / folder).mkdir()
    shown, measured = report.DOCS / "benchmarks.md", report.MEASURED / "benchmarks.md"
    shown.write_text("<!-- main -->\nold\n<!-- /main -->")
    for name, markdown in (("main", "new"), ("detail", "first"), ("detail", "second")):
        report.publish(name, markdown)
    assert shown.read_text() == "<!-- main -->\nnew\n<!-- /main -->"
    assert measured.read_text().strip() == "<!-- detail -->\nsecond\n<!-- /detail -->"
