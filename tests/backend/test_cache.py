"""Stored programs: they save the trace, change no result, and are never a cause of failure."""

import functools
import logging
import os
import pickle
import shutil
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxglobal as jg
from jaxglobal.backend import cache, host_device, kernel, startup, translation
from jaxglobal.backend.executable import Executable
from jaxglobal.backend.fingerprint import Fingerprint
from jaxglobal.backend.interpreter import library
from jaxglobal.backend.interpreter.bytecode import Block
from jaxglobal.backend.interpreter.views import Unsupported

THREE = np.arange(3, dtype=np.float32)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXGLOBAL_CACHE", str(tmp_path / "programs"))
    return tmp_path / "programs"


def by_the_interpreter(function, key):
    def trace():
        return translation.Trace(lambda fixed, state, x: (function(x), None), (), (), THREE)

    return translation.stored(Fingerprint(key), trace).linked(Block(()), Block(()))(THREE)[0]


@pytest.fixture
def run():
    startup.kernels().result()  # Or they would be stored in the test's folder.
    return by_the_interpreter


@pytest.fixture
def traces(run, folder):
    def traces(key="double"):
        """Use a program as a new process would, and count how often it was traced."""
        count = []

        def double(x):
            count.append(1)
            return 2 * x

        assert np.asarray(run(double, key)).tolist() == [0, 2, 4]
        return len(count)

    return traces


def test_a_stored_program_is_not_traced_again(traces, folder):
    assert [traces(), traces(), traces("another key")] == [1, 0, 1]
    assert len(list(folder.iterdir())) == 2


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-9]),
        lambda path: path.write_bytes(path.read_bytes()[:99] + b"x" + path.read_bytes()[100:]),
        lambda path: path.write_text("notes", "utf-16"),
        lambda path: path.chmod(0o666),
        lambda path: cache.write(path, pickle.dumps((b"sealed, but no program", None, None))),
    ],
)
def test_a_damaged_file_is_replaced(traces, folder, damage):
    traces()
    damage(next(folder.iterdir()))
    assert [traces(), traces()] == [1, 0]


def test_a_program_under_another_name_is_not_run(run, traces, folder):
    traces()
    first = next(folder.iterdir())
    run(jnp.negative, "negative")
    (set(folder.iterdir()) - {first}).pop().rename(first)
    assert traces() == 1


@pytest.mark.parametrize("fault", ["a file", "a folder at the program's name", "full", "off"])
def test_an_unusable_folder_just_means_compiling(traces, folder, monkeypatch, fault):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    if fault == "a file":
        folder.write_text("")
    elif fault == "full":
        monkeypatch.setattr(os, "replace", full)
    elif fault == "off":
        monkeypatch.setenv("JAXGLOBAL_CACHE", "0")
        monkeypatch.chdir(folder.parent)
    else:
        traces()
        (path := next(folder.iterdir())).unlink()
        path.mkdir()
    assert [traces(), traces()] == [1, 1]
    assert not [path for path in folder.parent.rglob("*.program") if path.is_file()]


def test_another_machine_compiles_its_own(traces, folder, monkeypatch):
    traces()
    monkeypatch.setattr(cache, "_machine", cache._machine.__wrapped__)
    monkeypatch.setattr(cache, "_processor", lambda: ("another",))
    assert [traces(), traces()] == [1, 0]


def test_the_least_recently_used_go_first_and_other_files_stay(folder, monkeypatch):
    folder.mkdir()
    (folder / "mine.program").write_bytes(bytes(1000))
    monkeypatch.setattr(cache, "MAX_BYTES", 350)
    paths = [folder / f"{number:040x}.program" for number in range(4)]
    for number, path in enumerate(paths):
        cache.write(path, np.random.default_rng(number).bytes(60))
        os.utime(path, (number, number))
        assert cache.read(paths[0])
    assert [path.exists() for path in paths] == [True, False, True, True]
    assert (folder / "mine.program").exists()


def test_a_refused_kernel_is_compiled_again_without_the_mark(folder, monkeypatch, caplog):
    real, marked = jax.stages.Lowered.compile, []

    def picky(lowered, *options):
        marked.append("xla_cpu_small_call" in lowered.as_text())
        if marked[-1]:
            raise jax.errors.JaxRuntimeError("INTERNAL: unknown attribute")
        return real(lowered, *options)

    def grow(limit, x):
        return lax.while_loop(lambda x: x < limit, lambda x: 2 * x, x)

    def function(limit):
        return kernel.as_one_kernel(grow, limit, jnp.float32(1))

    monkeypatch.setattr(jax.stages.Lowered, "compile", picky)
    with caplog.at_level(logging.WARNING):
        assert Executable(function, host_device())(np.float32(9)) == 16
    assert marked == [True, False] and "one kernel" in caplog.text
    assert not kernel.accepted.__wrapped__()
    monkeypatch.undo()
    assert kernel.accepted.__wrapped__()


SCRIPT = """
import sys, jax, numpy as np, jaxglobal as jg
from jax._src import xla_bridge
from jaxglobal.backend.interpreter import bytecode, library
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **more: compiled.append("backend_compile" in event)
)
made = []
for module, name in (library, "build"), (bytecode, "translate"):
    setattr(module, name, lambda *a, real=getattr(module, name): made.append(1) or real(*a))
name, high, budget = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
bounds = {name: (-1, high), "z": jg.Integer(0, high)}
fun = lambda x: np.sin(5 * x[name]) + x["z"]
result = jg.minimize(fun, bounds, method=jg.GlobalSearch(density=9), max_trials=budget, jit=False)
print(sum(compiled), len(made), len(xla_bridge._backends), result.trials.fun.tobytes().hex())
"""


def test_a_later_script_compiles_nothing_makes_the_same_trials_and_starts_no_backend(folder):
    def run(*arguments):
        command = [sys.executable, "-c", SCRIPT, *arguments]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()

    first, again, other = run("a", "3", "40"), run("a", "3", "40"), run("b", "7", "90")
    assert first[:3] == ["0", "4", "0"]
    assert again == ["0", "0", "0", first[3]]
    assert other[:3] == ["0", "0", "0"]


def test_what_cannot_be_translated_is_not_traced_again(folder):
    count = []
    for _ in range(2):
        with pytest.raises(Unsupported, match="a callback"):
            by_the_interpreter(lambda x: count.append(jax.debug.print("{}", x)) or x, "prints")
    assert len(count) == 1


def test_xla_takes_over_where_llvm_cannot_be_loaded(folder, monkeypatch, caplog):
    def missing():
        raise OSError("libllvmlite.so: cannot open shared object file")

    monkeypatch.setattr(library, "_llvm", missing)
    monkeypatch.setattr(startup, "kernels", functools.cache(startup.kernels.__wrapped__))
    result = jg.minimize(lambda x: abs(x[0] - 1), [(0, 3)], method=jg.GlobalSearch(), jit=False)
    assert result.fun < 1e-3 and caplog.text.count("the interpreter cannot start") == 1


def test_nothing_is_stored_or_loaded_where_a_file_has_no_known_owner(folder, monkeypatch):
    assert cache.path_of("key")
    monkeypatch.setattr(cache, "os", types.SimpleNamespace(name="nt", environ=os.environ))
    assert cache.path_of("key") is None


BESIDE_JAX = """
import jax, jaxglobal as jg
hits = []
jax.monitoring.register_event_listener(lambda event, **more: hits.append("cache_hits" in event))
fun = lambda x: (x[0] - 1) ** 2
result = jg.minimize(fun, [(0, 3)], method=jg.GlobalSearch(), max_trials=20_000)
print(float(result.x[0]), sum(hits))
"""


def test_jax_own_cache_serves_the_fused_loop_whatever_happens_to_our_folder(folder, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder.with_name("jax")))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    for number in range(3):
        x, hits = subprocess.check_output([sys.executable, "-c", BESIDE_JAX]).split()
        assert float(x) == pytest.approx(1, abs=1e-3) and (int(hits) > 0) == (number > 0)
        if not number:
            shutil.rmtree(folder, ignore_errors=True)


@pytest.mark.parametrize("kind", ["keys", "numbers"])
def test_constants_that_print_alike_make_different_programs(kind):
    def answer(seed):
        seeds = jnp.arange(1500).at[700].set(seed)
        table = jax.vmap(jax.random.key)(seeds) if kind == "keys" else seeds / 7
        read = jax.random.uniform if kind == "keys" else jnp.asarray
        fun = jax.jit(lambda x: (x[0] - read(table[700])) ** 2)
        result = jg.minimize(fun, [(0, 1)], method=jg.GlobalSearch())
        assert result.x[0] == pytest.approx(float(read(table[700])), abs=1e-2)
        return result.x[0]

    assert abs(answer(1) - answer(2)) > 0.05


FORKS = """
import os, signal, sys, jaxglobal as jg
def solve(fun, **options):
    return jg.minimize(fun, [(0, 1)], method=jg.GlobalSearch(), max_trials=20, **options)
def in_a_child(work):
    if not os.fork():
        signal.alarm(60)
        try:
            print(bool(work()), flush=True)
        except RuntimeError as error:
            print("spawn" in str(error) and "refused", flush=True)
        os._exit(0)
    os.wait()
solve(sum, jit=False, checkpoint=sys.argv[1])
in_a_child(lambda: solve(sum).success)
solve(sum)
in_a_child(lambda: solve(sum))
in_a_child(lambda: jg.least_squares(abs, [(0, 1)]))
in_a_child(lambda: jg.Search([(0, 1)]))
in_a_child(lambda: solve(max, jit=False, checkpoint=sys.argv[1]).success)
"""


def test_a_forked_child_is_refused_only_what_would_hang(tmp_path):
    command = [sys.executable, "-W", "ignore", "-c", FORKS, tmp_path / "run"]
    assert subprocess.check_output(command, text=True).split() == ["True", *["refused"] * 3, "True"]
