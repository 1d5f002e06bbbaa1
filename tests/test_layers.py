import ast
import collections
import pickle
import re
import subprocess
import sys
from pathlib import Path

import jaxglobal

LAYERS = ["backend", "base", "intervals", "space", "curves", "store", "engine", "methods"]
LAYERS += ["objective", "journal", "run", "mpi"]
PACKAGE = Path(jaxglobal.__file__).parent


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and not node.level:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_each_layer_imports_only_from_those_above():
    allowed = {layer: LAYERS[: depth + 1] for depth, layer in enumerate(LAYERS)}
    for layer, above in {**allowed, "problems": ["problems"]}.items():
        for path in (PACKAGE / layer).rglob("*.py"):
            own = {name.split(".")[1] for name in imported(path) if name.startswith("jaxglobal.")}
            assert own <= set(above), path


def test_the_backend_is_used_only_through_its_interface():
    interface = {f"jaxglobal.backend.{name}" for name in jaxglobal.backend.__all__}
    assert not {"target", "interpreted", "in_one_kernel", "private"} & set(
        jaxglobal.backend.__all__
    )
    for path in set(PACKAGE.rglob("*.py")) - set((PACKAGE / "backend").rglob("*.py")):
        used = {name for name in imported(path) if name.startswith("jaxglobal.backend")}
        assert used <= interface, path
        assert not re.search(
            r"\b(interpreted|in_one_kernel)\(|llvmlite|jaxlib|xla_", path.read_text()
        ), path


def test_unstable_names_of_jax_stand_in_one_file():
    unstable = re.compile(
        r"jax\.(_[a-z]|experimental|extend|interpreters|lib\b|core\b(?!\.Tracer))"
    )
    users = {
        a for a in PACKAGE.rglob("*.py") if unstable.search(" ".join([a.read_text(), *imported(a)]))
    }
    assert users == {PACKAGE / "backend" / "private.py"}


def test_the_search_takes_its_loops_from_staging():
    for layer in LAYERS[1 : LAYERS.index("objective")]:
        for path in (PACKAGE / layer).rglob("*.py"):
            loops = re.findall(r"lax\.(?:scan|map|fori_loop|while_loop)\b", path.read_text())
            assert not loops, path


def test_no_class_name_means_two_things():
    names = collections.Counter(
        name.lstrip("_")
        for path in PACKAGE.rglob("*.py")
        for name in re.findall(r"^class (\w+)", path.read_text(), re.MULTILINE)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_importing_changes_no_setting_and_loads_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxglobal
assert before == {name: jax.config.values[name] for name in before}
assert not {"matplotlib", "mpi4py", "optuna", "sklearn"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_pickles_of_the_first_release_load_after_the_upgrade_step(monkeypatch):
    monkeypatch.setitem(sys.modules, "jaxglobal.methods.result", jaxglobal.engine.result)
    monkeypatch.setitem(sys.modules, "jaxglobal.methods.base", jaxglobal.engine.method)
    data = (Path(__file__).parent / "journal" / "data" / "first-release.pickle").read_bytes()
    result, status, real, search, hybrid, *_ = pickle.loads(data)
    assert (result.x.tolist(), result.fun, result.minima) == ([2], 3, None)
    assert (status, real) == (jaxglobal.Status.TARGET, jaxglobal.Real(0, 1))
    assert (search, hybrid) == (jaxglobal.GlobalSearch(3.0), jaxglobal.Hybrid(seed=2))
