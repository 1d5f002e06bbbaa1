import contextlib
import sys
import tempfile
from pathlib import Path

import pytest

from jaxglobal.cli import main
from jaxglobal.cli._bounds import parse_variables
from jaxglobal.cli._program import ExternalProgram

MODEL = """
print("loading")
def bowl(x):
    print("chatter")
    return (x[0] + 1) ** 2 + x[1] ** 2
def hill(x):
    return 5 - bowl(x)
def branching(x):
    return 1 if x[0] > 0 else 0
def broken(x):
    raise KeyError("two\\nlines")
"""


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """An empty current folder; the temporary folder is returned."""
    for name in "here", "scratch":
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "here")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    return tmp_path / "scratch"


@pytest.fixture
def run(monkeypatch, capsys):
    """The command, run in this process: its exit code, output and errors."""
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("cli_model.py").write_text(MODEL)
    return lambda *words: (main(words), *capsys.readouterr())


@pytest.fixture
def program():
    def make(words, *bounds, timeout=None, **options):
        made = ExternalProgram(words, parse_variables(list(bounds), False), timeout, **options)
        stack.callback(made.close)
        return made

    with contextlib.ExitStack() as stack:
        yield make


@pytest.fixture
def script():
    def write(name, text, first="#!/bin/sh\n"):
        Path(name).write_bytes((first + text).encode())
        Path(name).chmod(0o755)
        return f"./{name}"

    return write
