"""A new machine: the trial's notebook, and the ways of Windows."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from gpupricer.cli import output

CHECKOUT = Path(__file__).parents[2]
SHARE = "price --product share --spot 7"


@pytest.mark.slow
def test_the_notebook_installs_from_its_source_and_runs_the_trial(monkeypatch, capsys):
    installed, popen = [], subprocess.Popen

    def without_pip(command, **options):
        if "pip" in command:
            installed.append(command[-1])
            command = [sys.executable, "-c", ""]
        return popen(command, **options)

    monkeypatch.setattr(subprocess, "Popen", without_pip)
    cells = json.loads((CHECKOUT / "examples" / "trial.ipynb").read_text())["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    exec(code.replace('SOURCE = ""', f"SOURCE = {str(CHECKOUT)!r}"), {})
    assert installed == [f"gpupricer[cuda12] @ {CHECKOUT.as_uri()}"]
    assert capsys.readouterr().out.partition("```text")[2].count("agrees, and repeats") == 10


def test_windows_word_for_a_closed_pipe_is_no_traceback(cli, monkeypatch):
    def closed(*_):
        monkeypatch.setattr(sys, "platform", "win32")
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(output.Output, "write", closed)
    monkeypatch.setattr("gpupricer.cli.streams._discard", lambda stream: None)
    assert cli(SHARE) == (1, "", "")


@pytest.mark.parametrize("name", ["a" * 300 + ".csv", *["what?.csv", "10:30.csv"] * (os.name == "nt")])
def test_an_illegal_name_is_refused_before_pricing(cli, tmp_path, monkeypatch, name):
    monkeypatch.setattr("gpupricer.cli.commands.price_rows", pytest.fail)
    status, _, err = cli(SHARE, "-o", tmp_path / name)
    assert (status, list(tmp_path.iterdir())) == (2, [])
    assert "cannot be written" in err


def test_results_go_beside_a_file_that_cannot_be_replaced(cli, tmp_path, monkeypatch):
    (path := tmp_path / "open.csv").write_text("in use")
    replace = Path.replace

    def locked(draft, target):
        if target.name == path.name:
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", locked)
    status, _, err = cli(SHARE, "-o", path)
    [beside] = set(tmp_path.iterdir()) - {path}
    assert (status, path.read_text(), beside.suffix) == (2, "in use", ".csv")
    assert "1,7.0," in beside.read_text()
    assert f"(Access is denied), so the results are in {beside}" in err
