"""Every Python block of the README and the manual runs, and every link leads somewhere."""

import re
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if page.exists()]
BLOCK = re.compile(r"^( *)```python *\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
NEEDS_PETSC = re.compile(r"petsc4py|slepc4py|mpi4py|dolfinx|ksp_|pc_type|gamg|engine=.petsc")


def blocks(text):
    """Each block, padded so that a traceback gives its line in the page."""
    return [
        "\n" * text.count("\n", 0, match.start(2)) + textwrap.dedent(match[2])
        for match in BLOCK.finditer(text)
    ]


def test_blocks_are_found_with_their_lines():
    page = "a\n```text\nno\n```\n- item\n  ```python\n  x = 1\n  ```\n```python\ny = 2\n```\n"
    assert blocks(page) == ["\n" * 6 + "x = 1\n", "\n" * 9 + "y = 2\n"]


def test_the_readme_has_an_example():
    assert blocks((ROOT / "README.md").read_text())


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page.read_text())], ids=lambda page: page.name
)
def test_blocks_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    request.addfinalizer(lambda: pytest.importorskip("matplotlib.pyplot").close("all"))
    namespace = {"__name__": "__main__"}
    for block in blocks(page.read_text()):
        if NEEDS_PETSC.search(block):
            request.getfixturevalue("petsc")
        if re.search(r"(import|from) dolfinx", block):
            pytest.importorskip("dolfinx")
        exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
