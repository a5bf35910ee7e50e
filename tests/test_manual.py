"""The manual's examples, one page at a time in an empty folder.

`python` blocks run in one session, and so do the `fastigapw` lines of `sh` blocks. The comment `<!-- file: NAME -->`
before a block saves it, and `<!-- not run -->` skips it.
"""

import re
import shlex
from pathlib import Path

import pytest

from fastigapw.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- (not run|file: \S+) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)


def examples(page):
    return [
        (note, language, text)
        for note, language, text in BLOCK.findall(page.read_text())
        if note != "not run" and (note or language == "python" or re.search("^fastigapw ", text, re.MULTILINE))
    ]


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    session = {}
    for note, language, text in examples(page):
        if note:
            Path(note.removeprefix("file: ")).write_text(text)
        elif language == "python":
            exec(text, session)
        for line in re.findall("^fastigapw (.*)", text, re.MULTILINE):
            arguments, _, target = line.partition(" > ")
            capsys.readouterr()
            assert main(shlex.split(arguments, comments=True)) == 0, line
            if target:
                Path(target).write_text(capsys.readouterr().out)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall("^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
