"""The manual's code runs and its links resolve.

A page's `python` and `console` blocks run in order, in a folder of synthetic recordings. In a
console block, `$ ` starts a command, and the other lines are illustration; a command that is shown
with a `tfnmf: …` error must fail. `sh` blocks are not run.
"""

import doctest
import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
import types
from pathlib import Path
from urllib.parse import unquote

import pytest

from tests.recordings import write_recordings
from tfnmf.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *```", re.M | re.S)
TFNMF = re.compile(r"(?:(?:\./)?scripts/run|(?:\.venv/bin/)?(?:python -m )?tfnmf)(?=\s|$)")
FILE_TOOLS = ("cat", "cp", "cut", "echo", "find", "head", "ls", "mkdir", "mv", "printf", "wc")


def run_page(text, name, monkeypatch):
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)  # Dataclasses look their module up.
    for block in FENCE.finditer(text):
        language, code = block[1], textwrap.dedent(block[2])
        line = text.count("\n", 0, block.start(2))
        if language == "python" and code.startswith(">>>"):
            session = doctest.DocTestParser().get_doctest(code, {}, name, name, line)
            session.globs = vars(module)
            runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
            assert not runner.run(session, clear_globs=False).failed, f"{name}:{line}"
        elif language == "python":
            exec(compile("\n" * line + code, name, "exec"), vars(module))
        elif language == "console":
            for entry in re.split(r"^\$ ", code.replace("\\\n", ""), flags=re.M)[1:]:
                command, _, shown = entry.partition("\n")
                status = run_command(command)
                failing = bool(re.search("^tfnmf: ", shown, re.M))
                assert bool(status) == failing, f"{name}:{line}: `{command}` exits with {status}"


def run_command(command):
    if program := TFNMF.match(command):
        arguments = command[program.end() :]
        unquoted = re.sub(r"""'[^']*'|"[^"$]*"|\s#.*""", "", arguments)
        if not re.search(r"[|&;<>()$*?{~]", unquoted):
            return main(shlex.split(arguments, comments=True))
        command = f"{shlex.quote(sys.executable)} -m tfnmf{arguments}"
    else:
        assert command.split()[0] in FILE_TOOLS, f"`{command}` belongs in an sh block"
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    shell = ["bash", "-o", "pipefail", "-c", command]
    return subprocess.run(shell, env=environment, timeout=300).returncode


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    targets = re.findall(r"""(?:\]\(|(?:src|href)="|^\[[^]]+\]: )([^)"\s]+)""", prose, re.M)
    broken = []
    for target in targets:
        if re.match("[a-z]+:", target):
            continue
        path, _, anchor = unquote(target).partition("#")
        file = page.parent / path if path else page
        if not file.exists() or (anchor and file.suffix == ".md" and anchor not in anchors(file)):
            broken.append(target)
    return broken


def anchors(page):
    headings = re.findall("^#+ (.*)", FENCE.sub("", page.read_text(encoding="utf-8")), re.M)
    return {re.sub(r"[^\w\- ]", "", text.strip().lower()).replace(" ", "-") for text in headings}


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recordings")
    write_recordings(folder)
    return folder


@pytest.fixture
def folder(recordings, tmp_path, monkeypatch):
    shutil.copytree(recordings, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    yield tmp_path
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs(page, folder, monkeypatch):
    run_page(page.read_text(encoding="utf-8"), str(page), monkeypatch)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    assert broken_links(page) == []


@pytest.mark.parametrize(
    "text",
    [
        "```python\nx = 1\n```\n```python\nassert x == 2\n```",
        "```python\n>>> 1 + 1\n3\n```",
        "```console\n$ scripts/run decompse \\\n  song.flac\n```",
        "```console\n$ tfnmf --version\ntfnmf: an error that does not come\n```",
        "```console\n$ ls absent | wc -l\n```",
    ],
)
def test_a_wrong_page_fails(text, folder, monkeypatch):
    with pytest.raises(AssertionError):
        run_page(text, "page.md", monkeypatch)


def test_a_wrong_link_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `b`, c\n[x](#a-b-c) [y](page.md#d) ![z](no.png) [w](https://example.org)")
    assert broken_links(page) == ["page.md#d", "no.png"]
