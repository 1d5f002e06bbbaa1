"""Programs that read and write files."""

import csv
import json
import os
import re
from pathlib import Path

import pytest

from jaxglobal.cli._folders import Folders
from jaxglobal.cli._function import TrialFailed
from jaxglobal.cli._value import Reader

SEARCH = "--method", "global-search", "--bounds", "b=-2.1:3", "a=-1:2"
ROTOR = """awk '{v[$1] = $3} END {
    printf "drag = 9\\ndrag = %.17g\\nload = %.17g\\n", v["a"] + v["b"], 1 - v["b"] > "rotor.out"
}' "$1"; echo solved; echo slowly >&2"""


def table(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_simulator_needs_no_wrapper(run, script, scratch):
    Path("decks").mkdir()
    Path("decks/rotor.in").write_text("a = {a}\nb = {b}\n")
    Path("rotor.out").write_text("drag = -99\nload = -1\n")  # Left by a run by hand.
    files = "--template", "decks/rotor.in", "--read", "rotor.out", "--keep", "runs"
    numbers = "--value", r"drag = (\S+)", "--constraint-value", r"load = (\S+)"
    more = "--max-trials", "20", "--workers", "4", "--csv", "trials.csv", "--json"
    command = script("simulate", ROTOR), "decks/rotor.in"
    code, out, _ = run("minimize", *SEARCH, *files, *numbers, *more, "--", *command)
    result, rows = json.loads(out), table("trials.csv")
    assert (code, result["nfail"], list(result["x"])) == (0, 0, ["b", "a"])
    assert result["x"]["b"] >= 1 and result["fun"] == sum(result["x"].values()) < 1.5
    assert all(float(row["constraint[0]"]) == 1 - float(row["b"]) for row in rows)
    assert sorted(os.listdir("runs")) == [f"trial-{n:04}" for n in range(1, 21)]
    for folder in Path("runs").iterdir():
        x = json.loads((folder / "trial.json").read_text())["x"]
        assert (folder / "rotor.in").read_text() == "a = {a}\nb = {b}\n".format(**x)
        said = [(folder / name).read_text() for name in ("trial.stdout", "trial.stderr")]
        assert said == ["solved\n", "slowly\n"]
    assert not os.listdir(scratch)


DECK = 'Größe {é}\n{"k":{"n":{n}}} {} {other} {{other}} ${HOME} { n } {{n}} {{{n}}}\n\x1a'
FILLED = 'Größe à\n{"k":{"n":2}} {} {other} {{other}} ${HOME} { n } {n} {2}\n\x1a'


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "codec"),
    [("", "cp1252")]
    + [(m, c) for m in ("", "\ufeff") for c in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-be")],
)
def test_a_template_keeps_all_but_its_placeholders(program, mark, codec, newline):
    Path("deck").write_bytes((mark + DECK.replace("\n", newline)).encode(codec))
    options = {"templates": ["deck"], "folders": Folders("runs")}
    program(["echo", "1"], "é=choice:à,b", "n=1:3:int", **options)({"é": "à", "n": 2})
    filled = Path("runs/trial-0001/deck").read_bytes()
    assert filled == (mark + FILLED.replace("\n", newline)).encode(codec)


def test_a_template_may_be_a_folder_with_the_program_and_binary_files(program, script):
    Path("case/empty").mkdir(parents=True)
    Path("case/mesh").write_bytes(mesh := bytes(range(256)) + b"{a}")
    command = [script("case/run", "test -d case/empty && echo {a}")]
    made = program(command, "a=0:9", templates=["case/"], folders=Folders("runs"))
    assert made({"a": 7.0}) == 7 and Path("runs/trial-0001/case/mesh").read_bytes() == mesh


def test_relative_paths_lead_to_the_same_files(program, script, scratch, caplog):
    for name in "2", "cg", "data.txt", "log", "out":
        Path(name).write_text("0\n")
    Path("solve").mkdir()
    script("sim", 'echo "$@" >> "$1"; echo 1 > out')
    words = ["sh", "sim", "log", "--data=data.txt", "{n}", "{k}", "solve", "solve/", "out"]
    made = program(words, "n=1:3:int", "k=choice:cg,lu", reader=Reader("out"))
    assert made({"n": 2, "k": "cg"}) == 1
    seen = Path("log").read_text().replace(os.getcwd(), "HERE").splitlines()[-1]
    assert seen == "HERE/log --data=HERE/data.txt 2 cg solve HERE/solve/ out"
    assert "log has changed, and all trials share it" in caplog.text
    made.close()
    assert not os.listdir(scratch)


def test_an_old_output_is_not_taken_for_a_new_one(program):
    Path("out").write_text("1\n")
    with pytest.raises(TrialFailed, match=r"did not write .*out: '0\.5'"):
        program(["echo", "{0}"], "0:1", reader=Reader(os.path.abspath("out")))([0.5])


@pytest.mark.parametrize("checkpoint", [None, "run"])
def test_a_failed_trial_leaves_its_whole_output(program, script, checkpoint):
    made = program(
        [script("sim", "seq 999; exit 3"), "{0}"], "0:1", folders=Folders(None, checkpoint)
    )
    with pytest.raises(TrialFailed, match="code 3: '999'") as caught:
        made([0.5])
    made.close()
    folder = Path(re.search(r"\(see (.*)\)", str(caught.value))[1])
    assert len((folder / "trial.stdout").read_text().split()) == 999
    assert (folder.parent.name == "run.failed") == bool(checkpoint)


@pytest.mark.parametrize(
    ("first", "mode", "message"),
    [
        ("#!/bin/sh\r\n", 0o755, "CRLF"),
        ("#!/usr/bin/env sh\r\n", 0o755, "CRLF"),
        ("#!/bin/sh -e\r\n", 0o755, "CRLF"),
        ("#!/bin/sh\n", 0o644, "chmod"),
        ("\ufeff#!/bin/sh\n", 0o755, "byte-order mark"),
        ("#!/no/such/sh\n", 0o755, "interpreter '/no/such/sh'"),
        ("#!/usr/bin/env no-such-sh\n", 0o755, "interpreter 'no-such-sh'"),
        ("", 0o755, "begin it with a line such as #!"),
    ],
)
def test_a_script_that_cannot_start_is_explained(program, script, first, mode, message):
    os.chmod(script("sim", "echo 1\n", first), mode)
    with pytest.raises((ValueError, TrialFailed), match=message):
        program(["./sim", "{0}"], "0:1")([0.5])


@pytest.mark.parametrize("workers", [(), ("--workers", "4")])
def test_misread_outputs_stop_the_search_and_can_be_retried(run, script, workers):
    command = "--", script("sim", 'echo "$1" >> calls; echo "drag = $1 N"'), "{a}", "{b}"
    search = "minimize", *SEARCH, "--max-trials", "30", "--checkpoint", "run", "--json", *workers
    code, out, err = run(*search, *command)
    spent = Path("calls").read_text().split()
    assert code == 1 and 10 <= json.loads(out)["nfail"] == len(spent) < 14
    assert re.search(r"'drag = \S+ N'.*--value.*--retry-failed", err.splitlines()[-1])
    for _ in range(2):
        code, out, _ = run(*search, "--value", r"= (\S+)", "--retry-failed", *command)
        again = Path("calls").read_text().split()[len(spent) :]
        assert (code, json.loads(out)["nfail"], json.loads(out)["nfev"]) == (0, 0, 30)
        assert len(again) == 30 and set(spent) <= set(again)


def test_a_program_that_says_nan_is_not_stopped(run):
    command = "sh", "-c", "echo NaN", "{a}{b}"
    _, out, _ = run("minimize", *SEARCH, "--max-trials", "12", "--json", "--", *command)
    assert json.loads(out)["nfail"] == 12


def test_a_checkpoint_goes_on_in_wider_bounds_on_request(run, script):
    command = "--", script("sim", 'echo "$1" >> calls; echo "$1"'), "{a}", "{b}"
    search = "minimize", "--method", "global-search", "--checkpoint", "run", "--csv", "trials.csv"
    run(*search, "--bounds", "b=0:1", "a=0:1", "--max-trials", "8", *command)
    earlier, wider = table("trials.csv"), (*SEARCH[2:], "--max-trials", "20")
    code, _, err = run(*search, *wider, *command)
    assert code == 2 and "a=0.0:1.0 in place of a=-1.0:2.0" in err and "--widen" in err
    assert run(*search, *wider, "--widen", *command)[0] == run(*search, *wider, *command)[0] == 0
    rows = table("trials.csv")
    assert rows[:8] == earlier and min(float(row["value"]) for row in rows) < 0
    assert len(rows) == len(Path("calls").read_text().split()) == 20
    code, _, err = run(*search, "--bounds", "b=0:1", "a=-9:9", "--widen", *command)
    assert code == 2 and "another problem" in err


@pytest.mark.parametrize("retry", [(), ("--retry-failed",)])
@pytest.mark.parametrize("edited", ["template", "program", "data", "pattern"])
def test_a_checkpoint_is_refused_after_an_edit_that_changes_the_values(run, script, edited, retry):
    def search(**changes):
        parts = {"template": "1", "program": "2", "data": "3", "pattern": "f"} | changes
        Path("in").write_text(f"{{a}} {{b}} {parts['template']}\n{parts.get('note', '')}\n")
        Path("data").write_text(parts["data"])
        text = f"echo >> {calls}; read a b c < in; [ $(wc -l < {calls}) = 2 ] && exit 1\n"
        text += f'echo "f ${{c}}{parts["program"]}$(cat "$1")"; echo g 5'
        options = "--max-trials", "6", "--checkpoint", "run", "--template", "in"
        options += "--value", parts["pattern"] + r" (\S+)", *retry * bool(changes)
        code, _, err = run("minimize", *SEARCH, *options, "--", script("sim", text), "data")
        return code, len(calls.read_text()), err

    calls = Path("calls").absolute()
    assert search()[:2] == search()[:2] == (0, 6)
    before = Path("run").read_bytes()
    code, _, err = search(**{edited: "g" if edited == "pattern" else "7"})
    assert code == 2 and "belongs to another problem" in err and Path("run").read_bytes() == before
    spent = len(calls.read_text())
    assert search(note="# A comment.")[:2] == (0, spent + 1 + len(retry))


@pytest.mark.parametrize("more", [(), ("--workers", "2"), ("--batch-size", "3")])
@pytest.mark.parametrize("finished", [0, 4])
def test_max_time_ends_a_hung_program_and_keeps_the_finished_trials(run, script, more, finished):
    text = f"for n in $(seq {finished}); do mkdir $n 2>&- && exec echo $n; done; exec sleep 9999"
    search = "minimize", *SEARCH, "--max-time", "1", "--checkpoint", "run", "--json", *more
    code, out, _ = run(*search, "--", script("sim", text), "{a}{b}")
    result = json.loads(out)
    assert (code, result["status"], result["nfail"]) == (int(not result["nfev"]), "MAX_TIME", 0)
    assert result["nfev"] == len(Path("run").read_text().splitlines()) - 1 <= finished
    assert finished or "No run of the program finished" in result["message"]
