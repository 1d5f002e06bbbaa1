"""The `jaxglobal` command, run in this process."""

import csv
import json
import re
import shutil
import sys
import time
import tomllib
from html.parser import HTMLParser
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxglobal as jg
from jaxglobal.cli import _report
from jaxglobal.cli._function import TrialFailed
from jaxglobal.journal import file, format
from jaxglobal.objective.functions import parse_functions
from jaxglobal.objective.trial import Record
from jaxglobal.space.parse import parse_bounds

SEARCH = "--bounds", "-2.1:3", "-1e0:2", "--method", "global-search", "--max-trials", "40"
PYTHON = sys.executable, "-S", "-c"


def table(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


def test_a_function_gives_json_and_csv(run):
    code, out, _ = run("minimize", "cli_model.py:bowl", *SEARCH, "--json", "--csv", "trials.csv")
    result, rows = json.loads(out), table("trials.csv")
    assert (code, result["nfev"], result["status"], len(rows)) == (0, 40, "MAX_TRIALS", 40)
    assert result["x"] == pytest.approx([-1, 0], abs=0.3)
    assert result["fun"] == min(float(row["value"]) for row in rows)
    for row in rows:
        assert float(row["value"]) == (float(row["x[0]"]) + 1) ** 2 + float(row["x[1]"]) ** 2


def test_maximize_with_a_start_a_target_and_a_bar(run):
    more = "--x0", "-1", "0", "--target", "-1e-3", "--progress", "--no-noise"
    code, out, err = run("maximize", "cli_model.py:hill", *SEARCH, *more)
    assert code == 0 and "1/40" in err
    assert out == "value   5.0\nx[0]    -1.0\nx[1]    0.0\ntrials  1\nThe target was reached.\n"


def test_an_exception_is_one_line_or_a_failed_trial(run):
    code, out, err = run("minimize", "cli_model.py:broken", *SEARCH)
    assert (code, out, len(err.splitlines())) == (3, "", 2)  # The file prints the first.
    assert "KeyError" in err and "cli_model.py, line 11" in err
    code, out, _ = run(
        "minimize", "cli_model.py:broken", *SEARCH, "--catch", "LookupError", "--json"
    )
    assert (code, json.loads(out)["nfail"], json.loads(out)["fun"]) == (1, 40, None)


def test_a_program_on_workers_resumes(run):
    script = "import sys; open('calls', 'a').write('.'); print(sum(map(float, sys.argv[1:])))"
    more = "--workers", "4", "--checkpoint", "run", "--json", "--", *PYTHON, script, "{0}", "{x1}"
    run("minimize", *SEARCH, "--max-trials", "8", *more)
    code, out, _ = run("minimize", *SEARCH, "--max-trials", "16", *more)
    result = json.loads(out)
    assert (code, result["nfev"], len(Path("calls").read_text())) == (0, 16, 16)
    assert result["fun"] == sum(result["x"])


def test_arguments_reach_a_program_as_they_are(program):
    script = "import sys, json; json.dump(sys.argv[1:], open('seen', 'w')); print(1)"
    words = [*PYTHON, script, "{k}", "--n={n}", "{{k}}", '{"a":{"n":{n}}}', "*"]
    assert program(words, "k=choice:a,b", "n=1:3:int")({"k": "$HOME; {n}", "n": 2}) == 1
    seen = json.loads(Path("seen").read_text())
    assert seen == ["$HOME; {n}", "--n=2", "{k}", '{"a":{"n":2}}', "*"]


@pytest.mark.parametrize(
    ("script", "timeout", "message"),
    [
        ("import time; print(1, flush=True); time.sleep(99)", 0.2, "timed out after 0.2 s"),
        ("print(1); raise SystemExit('no mesh')", None, "exited with code 1: 'no mesh'"),
        ("import os; os.kill(os.getpid(), 9)", None, "killed by signal 9"),
    ],
)
def test_a_program_that_fails_is_a_failed_trial(program, script, timeout, message):
    with pytest.raises(TrialFailed, match=message):
        program([*PYTHON, script, "{0}"], "0:1", timeout=timeout)([0.5])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: command"),
        ("minimize cli_model.py:bowl", "required: --bounds"),
        ("minimize --bounds 0:1", "give one objective"),
        ("minimize cli_model.py:bowl --bounds 1:-1", "low must not exceed high"),
        ("minimize cli_model.py:bowl --bounds -inf:1", "finite"),
        ("minimize cli_model.py:bowl --bounds -5 5", "write LOW:HIGH"),
        ("minimize cli_model.py:bowl --bounds k=1,2,3", "choice:"),
        ("minimize cli_model.py:bowl --bounds a=0:1 0:1", "to every variable, or to none"),
        ("minimize cli_model.py:bowl --bounds a=0:1 a=0:2", "its own name"),
        ("minimize cli_model.py:bowl --bounds 0:1 --max-trials 0", "at least 1"),
        ("minimize cli_model.py:bowl --bounds 0:1 --option colour=1", "colour"),
        ("minimize cli_model.py:bowl --bounds 0:1 --timeout 1", "limits a program"),
        ("minimize cli_model.py:bowl --bounds 0:1 --csv no/such.csv", "cannot be written"),
        ("minimize cli_model.py:bowl --bounds 0:1 --csv a --checkpoint ./a", "would overwrite"),
        ("minimize cli_model.py:branching --bounds 0:1 --jit", "line 9); write it with jax.numpy"),
        ("minimize cli_model.py:nothing --bounds 0:1", "no function 'nothing'"),
        ("minimize missing.py:f --bounds 0:1", "no file 'missing.py'"),
        ("minimize --bounds a=0:1 -- ./missing {a}", "no executable program"),
        ("minimize --bounds a=0:1 -- echo {b}", "{b} is none of {a}"),
        ("minimize --bounds a=0:1 b=0:1 -- echo {a}", "never gets {b}"),
        ("minimize cli_model.py:bowl --bounds 0:1 0:1 --method nested", "--option blocks="),
        ("minimize cli_model.py:bowl --bounds 0:1 --read out", "--read needs a program"),
        ("minimize cli_model.py:bowl --bounds 0:1 --retry-failed", "needs --checkpoint"),
        ("minimize --bounds 0:1 --value f=. -- echo {0}", "needs a group"),
        ("minimize --bounds 0:1 --constraint-value ( -- echo {0}", "no regular expression"),
        ("minimize --bounds 0:1 --template no -- echo {0}", "no file 'no'"),
        ("minimize --bounds 0:1 --template cli_model.py -- echo", "never gets {0}"),
        ("minimize --bounds 0:1 --keep cli_model.py -- echo {0}", "is a file"),
        ("minimize --bounds 0:1 --read ../out --workers 2 -- echo {0}", "one file for all"),
        ("report missing", "missing: No such file"),
        ("report cli_model.py", "not a jaxglobal journal"),
        ("report cli_model.py -o cli_model.py", "would overwrite"),
    ],
)
def test_bad_input_is_one_line(run, line, message):
    code, out, err = run(*line.split())
    (said,) = err.removeprefix("loading\n").splitlines()
    assert (code, out) == (2, "") and said.startswith("jaxglobal: error: ") and message in said


def test_a_report_of_a_version_1_file(run):
    shutil.copy(Path(__file__).parents[1] / "journal" / "data" / "version-1.jsonl", "run")
    assert run("report", "run", "--csv", "trials.csv")[:2] == (0, "run.html\n")
    assert "Best value 0.875, at trial 4 of 5" in Page("run.html").texts
    outcomes = [row["outcome"] for row in table("trials.csv")]
    assert outcomes == ["ok", "infeasible", "failed", "ok", "failed"]


def test_a_report_during_a_run_keeps_the_users_text_as_text(run):
    options = ["<script>alert(1)</script>", "=1+1", "$\\nonsense$", 'a,"b"']
    bounds = {"<i>kind</i>": jg.Choice(options), "@value": jg.Real(0, 1)}

    def fun(x):
        if x["<i>kind</i>"] == "=1+1":
            raise ValueError("<b>bad</b>")
        return x["@value"]

    def report(result):
        return result.nfev == 30 and run("report", "run", "--csv", "trials.csv")[0] == 0

    settings = {"method": jg.GlobalSearch(), "jit": False, "catch": ValueError, "max_trials": 40}
    assert jg.minimize(fun, bounds, checkpoint="run", callback=report, **settings).nfev == 30
    page, rows = Page("run.html"), table("trials.csv")
    assert {"<i>kind</i>", ", ".join(options), "ValueError: <b>bad</b>"} <= set(page.texts)
    assert not {"script", "i", "b", "link"} & {tag for tag, _ in page.tags}
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) >= 5 and all(each.startswith("data:image/png") for each in sources)
    assert {row["<i>kind</i>"] for row in rows} == {options[0], "'=1+1", *options[2:]}
    assert "'@value" in rows[0]


def test_a_report_says_what_mattered_in_the_users_order(run):
    names = ["g", "b", "a", "d", "c", "f", "z", "e"]
    Path("model.py").write_text("def f(x): return 9 * (x['z'] - 0.4) ** 2 + x['b'] / 2")
    search = "--method", "global-search", "--max-trials", "60", "--checkpoint", "run"
    run("minimize", "model.py:f", "--bounds", *(f"{n}=0:1" for n in names), *search, "--csv", "one")
    assert run("report", "run", "--csv", "other")[0] == 0
    assert table("one") == table("other") and list(table("other")[0])[1:9] == names
    page = Page("run.html")
    pictures = [attributes["alt"] for tag, attributes in page.tags if tag == "img"]
    assert pictures[:11] == ["What mattered", "History", *names, "Where the trials fell"]
    assert any(re.match(r"z 9\d%, b \d%:", text) for text in page.texts)


def test_a_report_of_several_objectives_shows_their_front(run):
    lines = [[1, 0, 0], [-1, 1, 3], [-1, 2, 4], [-1, 3, 1], [-1, 0, np.nan]]
    with jax.enable_x64():
        header = format.describe(parse_bounds([(0, 1)]), parse_functions(sum, [sum, sum], ()), 1)
    with file.Journal("run", header | {"pareto": True}) as journal:
        journal.append(Record(np.zeros(1), np.split(np.array(a, float), [1])) for a in lines)
    assert run("report", "run", "--csv", "trials.csv")[0] == 0
    rows = table("trials.csv")
    assert [row["outcome"] for row in rows] == ["infeasible", "ok", "ok", "ok", "failed"]
    assert [rows[1][name] for name in ("value[0]", "value[1]")] == ["1.0", "3.0"]
    assert any(text.startswith("2 trials are feasible") for text in Page("run.html").texts)


def test_a_proof_from_the_command_line(run):
    proof = "--method", "branch-and-bound", "--jit", "--json"
    code, out, _ = run("minimize", "cli_model.py:bowl", *SEARCH[:3], *proof)
    result = json.loads(out)
    assert code == 0 and result["certified"] and -1e-6 <= result["lower_bound"] <= 0


def test_a_whole_command_in_one_word_is_refused(program):
    with pytest.raises(ValueError, match="a word of its own"):
        program(["echo {0}"], "0:1")


def test_the_version_is_that_of_the_package():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())
    assert jg.__version__ == project["project"]["version"]


def test_a_watched_report_follows_its_checkpoint(run, monkeypatch):
    pages = []

    def meanwhile(seconds):
        pages.append(Path("run.html").read_text())
        if len(pages) == 3:
            raise KeyboardInterrupt
        options = {"method": jg.GlobalSearch(), "max_trials": 2 * len(pages), "jit": False}
        jg.minimize(sum, [(0, 1)], checkpoint="run", **options)

    monkeypatch.setattr(_report, "time", SimpleNamespace(**vars(time) | {"sleep": meanwhile}))
    monkeypatch.setattr(_report, "_pictures", lambda found: ())
    assert run("report", "run", "--watch")[0] == 130
    for page, text in zip(pages, ["Waiting", ": 2 ok", ": 4 ok"], strict=True):
        assert text in page and '"refresh"' in page
    last = Path("run.html").read_text()
    assert ": 4 ok" in last and '"refresh"' not in last
