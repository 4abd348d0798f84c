"""The manual's examples run and print what it shows, and its links lead somewhere.

A page's fenced blocks are taken in order, in one folder and one Python namespace:

- A `python` block is run, and so is each gpupricer command of an `sh` block.
- A `text` block shows lines that the last `sh` block printed. A line of dots stands for any that are left out.
- A block below `<!-- saved as NAME -->` is written to that file, and one below `<!-- not run: WHY -->` is passed over.
"""

import re
import shlex
import shutil
from collections import UserString
from itertools import pairwise
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[1]
PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(?:<!-- ([^\n]*) -->\n)?```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"[-+]?\d[\d,]*(?:\.\d+)?")
FOR_DEVELOPERS = {"design.md", "speed.md"}
QUICK = {"gpu.md"}
WITH_EXAMPLES = [
    pytest.param(page, id=page.name, marks=() if page.name in QUICK else pytest.mark.slow)
    for page in PAGES
    if page.name not in FOR_DEVELOPERS and re.search("```(sh|python)", page.read_text(encoding="utf-8"))
]


def commands(block):
    """The arguments of each call of gpupricer, which in the README comes after the install."""
    for line in block.replace("\\\n", "").splitlines():
        call = re.search(r"(?:^|bin/)gpupricer (.*)", line)
        assert call, f"mark this as not run: {line}"
        # The `cli` fixture would split a plain string at its spaces.
        yield [UserString(word) for word in shlex.split(call[1])]


def words_and_figures(line):
    """Of a line of output, without its padding, its rules or its seconds."""
    line = re.sub(r"(numpy .*?)\s+\d+\.\d{3}\b", r"\1", re.sub("--+", "", line))
    return NUMBER.sub("#", line).split(), [float(figure.replace(",", "")) for figure in NUMBER.findall(line)]


@pytest.mark.parametrize("page", WITH_EXAMPLES)
def test_the_examples_run_and_print_what_the_page_shows(page, cli, tmp_path, monkeypatch):
    shutil.copytree(CHECKOUT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "120")
    namespace, printed = {"__name__": "__main__"}, ""
    for remark, language, block in BLOCK.findall(page.read_text(encoding="utf-8")):
        if remark.startswith("not run: "):
            continue
        if remark.startswith("saved as "):
            Path(remark.removeprefix("saved as ")).write_text(block)
        elif language == "python":
            exec(block, namespace)
        elif language == "sh":
            printed = ""
            for command in commands(block):
                status, out, err = cli(*command)
                assert status == 0, out + err
                printed += out
                for flag, name in pairwise(command):
                    assert flag not in ("-o", "--plot") or Path(str(name)).stat().st_size
        elif language == "text":
            lines = [words_and_figures(line) for line in printed.splitlines()]
            for shown in block.replace("...\n", "").splitlines():
                words, figures = words_and_figures(shown)
                assert (words, pytest.approx(figures, rel=0.01)) in lines, f"{shown}\nis not in\n{printed}"


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere():
    broken = []
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {link}")
    assert broken == []
