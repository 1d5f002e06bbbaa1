"""No program outlives its search or its time limit, and none that is ended counts as a failure."""

import gc
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from jaxglobal.cli import _signals, _warden
from jaxglobal.cli._function import TrialFailed
from jaxglobal.journal import file

SEARCH = "minimize", "--method", "global-search", "--bounds", "-2.1:3", "-1:2"
# It says goodbye at SIGTERM. One of its children has left its session, and one ignores SIGTERM.
FAMILY = """
trap ': > terminated; exit 1' TERM
setsid sleep 60 & away=$!
(trap '' TERM; : > deaf; exec sleep 60) & deaf=$!
until [ -e deaf ]; do :; done
echo $$ $away $deaf > new; mv new pids; wait
"""


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def pids():
    until(Path("pids").exists)
    return list(map(int, Path("pids").read_text().split()))


def living():
    states = subprocess.run(["ps", "-o", "stat=", *map(str, pids())], capture_output=True).stdout
    return [state for state in states.split() if not state.startswith(b"Z")]


@pytest.fixture(autouse=True)
def short_grace(monkeypatch):
    monkeypatch.setattr(_warden, "GRACE_SECONDS", 0.5)


def meanwhile(action):
    threading.Thread(target=lambda: action(pids()), daemon=True).start()


@pytest.mark.parametrize("with_proc", [True, False])
def test_a_time_limit_ends_the_whole_family(program, script, monkeypatch, with_proc):
    if not with_proc:
        monkeypatch.setattr(_warden, "_PROC", "no such folder")
    with pytest.raises(TrialFailed, match="timed out"):
        program([script("sim", FAMILY), "{0}"], "0:1", timeout=0.5)([0.5])
    assert Path("terminated").exists() and not living()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_ends_the_whole_family(run, script, number):
    before = signal.signal(number, signal.SIG_DFL)  # The suite may run under nohup.
    meanwhile(lambda _: os.kill(os.getpid(), number))
    code, _, err = run(*SEARCH, "--", script("sim", FAMILY), "{0}{1}")
    assert signal.signal(number, before) == signal.SIG_DFL
    assert (code, err) == (130, "jaxglobal: interrupted\n")
    assert Path("terminated").exists() and not living()


def test_a_signal_that_comes_as_a_program_starts_ends_it_too(run, script, monkeypatch):
    real = subprocess.Popen.__init__

    def start(self, words, **options):
        real(self, words, **options)
        if words[0].endswith("sim"):
            pids()
            os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(subprocess.Popen, "__init__", start)
    assert run(*SEARCH, "--", script("sim", FAMILY), "{0}{1}")[0] == 130
    assert Path("terminated").exists() and not living()


def test_kill_9_ends_the_whole_family(script):
    search = subprocess.Popen(
        [sys.executable, "-m", "jaxglobal", *SEARCH, "--", script("sim", FAMILY), "{0}{1}"],
        env=os.environ | {"TMPDIR": os.getcwd(), "PYTHONPATH": str(Path(__file__).parents[2])},
    )
    with search:
        try:
            assert len(pids()) == len(living()) == 3
        finally:
            search.kill()
    until(lambda: not living())
    assert Path("terminated").exists()


@pytest.mark.parametrize("workers", [(), ("--workers", "4")])
@pytest.mark.parametrize("trap", ["", "trap 'exit 143' TERM"])
def test_a_trial_that_a_scheduler_ends_is_not_recorded(run, script, workers, trap):
    def schedule(programs):
        os.killpg(programs[0], signal.SIGTERM)
        time.sleep(0.02)
        os.kill(os.getpid(), signal.SIGTERM)

    text = f"{trap}\nmkdir first 2>&- && exec echo 1\necho $$ > $$; mv $$ pids; sleep 60"
    meanwhile(schedule)
    code, _, err = run(
        *SEARCH, *workers, "--checkpoint", "run", "--", script("sim", text), "{0}{1}"
    )
    assert code == 130 and len(err.splitlines()) == 1
    assert [record.error for record in file.read("run").records if record.error] == []
    assert not Path("run.failed").exists()


@pytest.mark.parametrize("phase", ["start", "stop"])
def test_a_signal_during_a_garbage_collection_is_not_lost(phase):
    waiting, hook = [signal.SIGTERM], sys.unraisablehook

    def collecting(now, _):
        if now == phase and waiting:
            signal.raise_signal(waiting.pop())

    with _signals.heeded(), pytest.raises(KeyboardInterrupt):
        gc.callbacks.append(collecting)
        gc.collect(0)
        time.sleep(0)
    gc.callbacks.remove(collecting)
    assert (sys.unraisablehook, sys.getprofile()) == (hook, None)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_signal_to_a_fork_is_not_one_to_the_search():
    with _signals.heeded():
        if not (child := os.fork()):
            try:
                signal.raise_signal(signal.SIGTERM)
            finally:
                os._exit(0)
        os.waitpid(child, 0)
        assert not _signals.stopping()
