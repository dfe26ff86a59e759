import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.docs import pages
from tests.docs.pages import RUN, has_examples

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SHOWN = {"text", "mermaid"}


def run_page(page, folder):
    command = [sys.executable, pages.__file__, page]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=lambda page: page.stem)
def test_the_examples_run(page, tmp_path):
    result = run_page(page, tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("wrong", ["```python\nassert 1 == 2\n```", "```console\n$ false\n```"])
def test_a_wrong_example_fails(wrong, tmp_path):
    (tmp_path / "page.md").write_text(wrong)
    assert run_page(tmp_path / "page.md", tmp_path).returncode != 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_no_block_escapes_the_runner_and_links_lead_somewhere(page):
    text = page.read_text("utf-8")
    assert [
        b.line for b in pages.blocks(text) if b.language not in RUN | SHOWN and not b.title
    ] == []
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            slugs = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
            assert anchor in slugs, f"{path}#{anchor}"
