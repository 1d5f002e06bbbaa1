"""Without llvmlite, a private name of JAX or a known platform, a solve is only slower."""

import platform
import subprocess
import sys

import numpy as np
import pytest

import jaxglobal as jg
from jaxglobal.backend import host, kernel, private, startup
from jaxglobal.backend.interpreter.rules import flow

# JAX needs some of these names itself, so they are hidden only while jaxglobal looks for them.
WITHOUT_PRIVATE_NAMES = r"""
import importlib.util, pathlib, re, sys
import chex, jax, jax.numpy as jnp, numpy as np, optax, pytest
source = pathlib.Path(importlib.util.find_spec("jaxglobal").origin).parent / "backend/private.py"
sys.modules["llvmlite"] = None
with pytest.MonkeyPatch.context() as patch:
    for module in re.findall(r'_find\("(.*?)"', source.read_text()):
        patch.setitem(sys.modules, module, None)
    import jaxglobal as jg
    from jaxglobal.backend import private
found = [getattr(private, name) for name in re.findall(r"(\w+) = _find", source.read_text())]
assert len(found) > 9 and not any(found), found

def solve(centre, **options):
    fun = lambda x, c: (x[0] - c) ** 2
    return jg.minimize(fun, [(0, 3)], args=(centre,), method=jg.GlobalSearch(), **options).x[0]

assert abs(solve(1.0, jit=False) - 1) < 1e-2
assert abs(solve(2.0, max_trials=20_000) - 2) < 1e-2
np.testing.assert_allclose(jax.jit(jax.vmap(solve))(jnp.array([1.0, 2.0])), [1, 2], atol=1e-2)

stamps = 1.7e9 + np.arange(100.0)
fun = lambda x: jnp.mean((x[0] - stamps) ** 2)
(jitted := jax.jit(fun))(np.ones(1))
result = jg.minimize(fun, [(stamps[0], stamps[-1])], method=jg.GlobalSearch())
assert abs(result.x[0] - 1.7e9 - 49.5) < 0.2, result.x
"""


def test_this_jax_has_every_private_name():
    assert not [name for name, value in vars(private).items() if value is None]
    assert kernel.wanted() and host.private_device()


def test_solves_need_no_private_name_and_no_llvmlite():
    subprocess.run([sys.executable, "-W", "error", "-c", WITHOUT_PRIVATE_NAMES], check=True)


def test_xla_takes_over_if_jax_renames_a_parameter(monkeypatch, caplog):
    monkeypatch.setenv("JAXGLOBAL_CACHE", "0")
    monkeypatch.setitem(flow._RULES, "while", lambda asm, equation, *_: equation.params["gone"])
    with caplog.at_level("DEBUG", "jaxglobal"):
        result = jg.minimize(
            np.sum, [(1, 3)], method=jg.GlobalSearch(density=5), max_trials=37, jit=False
        )
    assert result.fun < 1.1 and "KeyError('gone')" in caplog.text


@pytest.fixture
def kernels(monkeypatch, tmp_path):
    """Load them as a new process would, on a processor that we have not tested."""
    monkeypatch.setenv("JAXGLOBAL_CACHE", str(tmp_path))
    monkeypatch.setattr(platform, "machine", lambda: "riscv64")
    return lambda: startup.kernels.__wrapped__().result()


def test_an_untested_platform_is_checked_once(kernels, monkeypatch):
    assert kernels()
    monkeypatch.setattr(startup, "_CHECK", "raise SystemExit(1)")
    assert kernels()


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("import os; os.kill(os.getpid(), 9)", "code -9"),
        (
            "from jaxglobal.backend.interpreter import kernels as k; source = k.source(); "
            "k.source = lambda: source.replace('fdiv', 'fmul')",
            "differs from XLA",
        ),
    ],
)
def test_kernels_that_fail_their_check_are_not_used(
    kernels, monkeypatch, caplog, tmp_path, fault, words
):
    monkeypatch.setattr(startup, "_CHECK", f"{fault}; {startup._CHECK}")
    assert kernels() is None and not list(tmp_path.iterdir())
    assert words in caplog.text
