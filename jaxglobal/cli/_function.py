"""A Python function named on the command line."""

import contextlib
import dataclasses
import functools
import importlib
import importlib.util
import os
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

import jax

from jaxglobal.base.trees import is_traced
from jaxglobal.journal.digest import Indirect


class FunctionError(Exception):
    """The user's code raised an exception."""


class TrialFailed(Exception):
    """One trial gave no value, and the search goes on."""


@dataclasses.dataclass(frozen=True)
class Function(Indirect):
    """It travels by name, and each worker loads the file for itself."""

    source: str  # An absolute path, or a module.
    name: str
    catch: tuple[str, ...]  # By name, so that they can be the file's own exceptions.

    @property
    def __name__(self) -> str:
        return f"{os.path.basename(self.source)}:{self.name}"

    def __call__(self, x: Any) -> Any:
        function = self.load()
        try:
            with contextlib.redirect_stdout(sys.stderr):  # Standard output is for the result.
                return function(x)
        except (Exception, SystemExit) as error:
            if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError) and is_traced(
                x
            ):
                raise ValueError(
                    f"JAX cannot trace {self.name}{_where(error, self.source)}; write it with "
                    "jax.numpy, or leave out --jit"
                ) from error
            if any(kind.__name__ in self.catch for kind in type(error).__mro__):
                raise TrialFailed(_located(error, self.source)) from error
            raise FunctionError(
                f"{self.name} raised {_located(error, self.source)}; to count that as a failed "
                f"trial, add --catch {type(error).__name__}"
            ) from error

    def depends_on(self) -> Any:
        return self.load()

    def load(self) -> Any:
        found: Any = _module(self.source)
        for attribute in self.name.split("."):
            found = getattr(found, attribute, None)
        if not callable(found):
            raise ValueError(f"{self.source} has no function {self.name!r}")
        return found


def parse_function(text: str, catch: list[str]) -> Function:
    source, _, name = text.rpartition(":")
    if not source or not name:
        raise ValueError(
            f"{text!r} must be FILE.py:FUNCTION or MODULE:FUNCTION; a program goes last, after --"
        )
    if source.endswith(".py"):
        if not os.path.isfile(source):
            raise ValueError(f"there is no file {source!r}")
        source = os.path.abspath(source)
    function = Function(source, name, tuple(each.rpartition(".")[2] for each in catch))
    function.load()
    return function


@functools.cache
def _module(source: str) -> ModuleType:
    path, is_file = Path(source), source.endswith(".py")
    sys.path.insert(0, str(path.parent) if is_file else os.getcwd())  # As Python itself does.
    try:
        with contextlib.redirect_stdout(sys.stderr):
            if not is_file:
                return importlib.import_module(source)
            name = path.stem if path.stem not in sys.modules else f"_jaxglobal_{path.stem}"
            spec = importlib.util.spec_from_file_location(name, path)
            assert spec is not None and spec.loader is not None
            module = sys.modules[name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            return module
    except (Exception, SystemExit) as error:
        raise ImportError(f"cannot load {source}: {_located(error, source)}") from error


def _located(error: BaseException, source: str) -> str:
    return f"{type(error).__name__}: {error}{_where(error, source)}"


def _where(error: BaseException, source: str) -> str:
    frames = [each for each in traceback.extract_tb(error.__traceback__) if each.filename == source]
    return f" ({os.path.basename(source)}, line {frames[-1].lineno})" if frames else ""
