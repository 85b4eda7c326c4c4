import re

import pytest
from helpers import ROOT, slow

from torchgiva.settings import DECLARED, default_text, values_text

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [slow(page) if "from_pretrained" in "".join(examples(page)) else page for page in PAGES if examples(page)],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    if "out/demo" in "".join(examples(page)):
        assert cli("demo")[0] == 0
    namespace = {}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), namespace)


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_table_of_settings_is_their_declaration():
    rows = [
        f"| `{name}` | {default_text(own)} | {values_text(own)} | {own.metadata['meaning']} |"
        for name, own in DECLARED.items()
    ]
    assert set(rows) <= set((ROOT / "docs/api.md").read_text().splitlines())
