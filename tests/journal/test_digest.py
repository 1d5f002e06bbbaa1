"""The digest of a function: it follows what the function reads, and is the same in any process."""

import os
import subprocess
import sys
import types

import pytest

from jaxglobal.journal.digest import Digest

PRELUDE = """
import dataclasses, enum, functools, logging, os, re, threading, types
import jax, jax.numpy as jnp, numpy as np, scipy.interpolate, scipy.sparse, scipy.stats
"""
# Each defines f, whose value depends on the number that stands for NUMBER.
SOURCES = {
    "constant": "f = lambda x: x + NUMBER",
    "global": "c = NUMBER\nf = lambda x: [c for _ in x]",
    "helper": "def g(): return NUMBER\ndef f(x): return g() or f(x)",
    "closure": "f = (lambda c: lambda x: c)(NUMBER)",
    "default": "def f(x, *, c=NUMBER): return c",
    "partial": "f = functools.partial(max, NUMBER)",
    "attribute": "class F:\n def __call__(s, x): return s.c\nf = F(); f.c = NUMBER",
    "slots": "class F: __slots__ = 'c',\nf = F(); f.c = NUMBER",
    "base class": "class A:\n c = property(lambda s: NUMBER)\nclass B(A): pass\nf = B()",
    "method": "class A:\n @staticmethod\n def g(): return NUMBER\n def f(s): pass\nf = A().f",
    "dataclass": "f = dataclasses.make_dataclass('F', ['c'])(NUMBER)",
    "enum": "f = enum.Enum('E', {'A': NUMBER}).A",
    "beside a lock": "f = types.SimpleNamespace(a=threading.Lock(), b=logging.root, c=NUMBER)",
    "jit": "f = jax.jit(jax.vmap(lambda x: x + NUMBER))",
    "custom rule": "f = jax.custom_jvp(lambda x: x + NUMBER)",
    "cached": "f = functools.cache(lambda x: x + NUMBER)",
    "middle of an array": "f = jnp.zeros(5000).at[2500].set(NUMBER)",
    "time stamp": "f = 1.7e9 + np.arange(3.0) + NUMBER",
    "mask": "f = np.ma.masked_equal([1, 2], NUMBER)",
    "key": "f = jax.random.key(NUMBER)",
    "generator": "f = np.random.default_rng(NUMBER).normal",
    "sparse": "f = scipy.sparse.eye(4, format='csr') * NUMBER",
    "spline": "f = scipy.interpolate.CubicSpline([0, 1, 2], [0, NUMBER, 0])",
    "distribution": "f = scipy.stats.norm(NUMBER).pdf",
    "set": "f = lambda x: x in {'a', 'b', 'c', 'NUMBER'}",
    "pattern": "f = re.compile('NUMBER').match",
    "module": "m = types.ModuleType('m'); m.c = NUMBER\nf = lambda x: m.c",
    "environment": "os.environ['DIGEST_TEST'] = 'NUMBER'\nf = lambda x: os.getenv('DIGEST_TEST')",
    "deep": "f = NUMBER\nfor _ in range(5000): f = [f]",
}


def digest(source, number=1):
    scope = vars(types.ModuleType("model"))
    exec(PRELUDE + source.replace("NUMBER", str(number)), scope)
    made = Digest(scope["f"])
    os.environ.pop("DIGEST_TEST", None)
    return made.code + made.numbers


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_it_follows_what_a_function_reads(source):
    assert digest(source) == digest("# Moved down.\nunused = 5\n" + source) != digest(source, 2)


def test_it_is_the_same_in_another_process():
    script = f"import runpy; m = runpy.run_path({__file__!r}); "
    script += "print(*map(m['digest'], m['SOURCES'].values()))"
    found = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert dict(zip(SOURCES, found, strict=True)) == {k: digest(v) for k, v in SOURCES.items()}


def test_what_is_too_large_to_read_equals_nothing(monkeypatch):
    monkeypatch.setattr("jaxglobal.journal.digest._MOST_VALUES", 100)
    assert digest("f = [0] * 50") == digest("f = [0] * 50")
    assert digest("f = [0] * 500") != digest("f = [0] * 500")


def test_a_list_that_is_only_appended_to_is_left_out():
    source = "calls = [NUMBER]\ndef f(x): calls.append(x)"
    assert digest(source, 1) == digest(source, 2)
    assert digest(source + "; return calls", 1) != digest(source + "; return calls", 2)
