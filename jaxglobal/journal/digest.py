"""A digest of Python functions and of all that they refer to, which is the same in every process.

It errs towards a difference, which costs a resumed run a repeated trial.
"""

import collections
import contextlib
import copyreg
import dataclasses
import dis
import functools
import hashlib
import importlib.util
import itertools
import os
import sys
import sysconfig
import types
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

_LIBRARIES = tuple(sysconfig.get_path(name) + os.sep for name in ("stdlib", "platstdlib"))
_LOADS = "LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF"
_MOST_VALUES = 10**6  # A few seconds' work. With more, the digest equals no other.
_MOST_STRINGS = 1000  # Each is looked up in the file system.


class Indirect:
    """A function of ours that computes its values from something outside itself."""

    def depends_on(self) -> Any:
        raise NotImplementedError


class Digest:
    """Follows closures, globals, attributes and classes. A library counts by name and version.

    Attributes:
        numbers: the digest of the floats and arrays.
        code: the digest of all the rest.
        strings: those that were met, some of which may name a file of data.
    """

    def __init__(self, value: Any) -> None:
        self._code, self._numbers = hashlib.sha256(), hashlib.sha256()
        self.strings: set[str] = set()
        self._seen: dict[int, Any] = {}  # It holds the objects, so that no id is used again.
        self._names: set[str] = set()  # Every attribute that the user's code mentions.
        self._modules: dict[types.ModuleType, set[str]] = {}  # With the attributes that were read.
        waiting = [value]
        # A list, not recursion: linked objects may be deeper than Python's stack.
        for _ in range(_MOST_VALUES):
            parts = list(self._parts(waiting.pop()))
            self._note(len(parts))
            waiting += reversed(parts)
            if not (waiting := waiting or self._module_attributes()):
                break
        else:
            self._note(os.urandom(16))
        self.code, self.numbers = self._code.hexdigest()[:16], self._numbers.hexdigest()[:16]

    def _note(self, *facts: Any) -> None:
        self._code.update(ascii(facts).encode())

    def _parts(self, value: Any) -> Iterable[Any]:
        """Digest what `value` itself holds, and return what it refers to."""
        kind = type(value)
        if kind in (float, complex):
            self._numbers.update(b"%a," % value)
        elif kind in (bool, types.NoneType, types.EllipsisType):
            self._note(value)
        elif kind is int:
            self._note(hex(value))  # Python refuses to print a long one in decimal.
        elif kind in (bytes, bytearray):
            self._code.update(value)
        elif kind is str:
            self._note(value)
            if len(self.strings) < _MOST_STRINGS:
                self.strings.add(value)
        elif kind is tuple:
            return value
        elif id(value) in self._seen:
            self._note(self._seen[id(value)][0])
        else:
            self._seen[id(value)] = len(self._seen), value
            # A lock, a socket or an open file has no state to read, and holds no data either.
            with contextlib.suppress(Exception):
                return list(self._parts_of_object(value))
        return ()

    def _parts_of_object(self, value: Any) -> Iterable[Any]:
        kind = type(value)
        if value is np.random.mtrand._rand:  # It starts anew in each process, and is only noise.
            return ()
        if kind is list:
            return value
        if kind in (set, frozenset):  # Their order differs from one process to the next.
            return sorted(value, key=repr)
        if kind in (dict, types.MappingProxyType):
            return itertools.chain.from_iterable(value.items())
        if isinstance(value, Indirect):
            return [value.depends_on()]
        if isinstance(value, os.PathLike):
            return [os.fspath(value)]
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self._parts_of_array(value)
        if kind is types.FunctionType:
            return self._parts_of_function(value)
        if kind is types.CodeType:
            self._names.update(value.co_names)
            self._note(value.co_code, value.co_names)
            return value.co_consts
        if kind is types.MethodType:
            return value.__func__, value.__self__
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, types.ModuleType):
            if _is_library(vars(value)):
                self._note(value.__name__, _version(value.__name__))
            else:
                self._modules.setdefault(value, set())
            return ()
        if isinstance(value, type):
            return self._parts_of_class(value)
        return kind, self._state(value)

    def _parts_of_array(self, array: Any) -> Iterable[Any]:
        if isinstance(array, np.ma.MaskedArray):
            return array.data, array.mask
        if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        array = np.asarray(array)
        if array.dtype.hasobject:
            return [array.tolist()]
        self._numbers.update(b"%a" % ((str(array.dtype), array.shape),))
        self._numbers.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        return ()

    def _parts_of_function(self, function: types.FunctionType) -> Iterable[Any]:
        code, scope = function.__code__, function.__globals__
        cells = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # It is not bound yet.
                cells[name] = cell.cell_contents
        if _is_library(scope):  # A decorator's closure holds the user's function.
            self._note(code.co_qualname, _version(scope["__name__"]))
            return cells.values()
        read, imported = _names_in(code)
        found = collections.ChainMap(cells, scope)
        values = [found[name] for name in read if name in found and name != "__file__"]
        if {"environ", "getenv"} & set(code.co_names):
            values += [os.environ.get(each) for each in code.co_consts if isinstance(each, str)]
        values += filter(None, map(_source_of, imported))
        return code, function.__defaults__, function.__kwdefaults__, vars(function), *values

    def _parts_of_class(self, kind: type) -> Iterable[Any]:
        module = sys.modules.get(kind.__module__)
        if module is not None and _is_library(vars(module)):
            self._note(kind.__qualname__, _version(kind.__module__))
            return ()
        # Python keeps its own caches and line numbers under names with underscores.
        members = {
            name: member
            for name, member in vars(kind).items()
            if callable(member) or not name.startswith(("__", "_abc_"))
        }
        return kind.__bases__, members

    def _state(self, value: Any) -> Any:
        """What pickling would save; but of a wrapper, which it saves by name, what is inside."""
        kind = type(value)
        if kind.__module__.startswith("jaxglobal.") and dataclasses.is_dataclass(value):
            return [getattr(value, each.name) for each in dataclasses.fields(value) if each.compare]
        if isinstance(value, staticmethod | classmethod):
            return value.__func__
        attributes = getattr(value, "__dict__", None)
        if isinstance(attributes, Mapping) and "__wrapped__" in attributes:
            return attributes["__wrapped__"] if kind.__module__.startswith("jax") else attributes
        try:
            with warnings.catch_warnings(action="ignore"):
                reducer = copyreg.dispatch_table.get(kind)
                reduced = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception:
            return attributes
        if isinstance(reduced, str):
            self._note(reduced)
            return None
        return reduced[1:3], [list(items or ()) for items in reduced[3:5]]

    def _module_attributes(self) -> list[Any]:
        """Those attributes of the user's modules that some code mentions, and that are not read."""
        values = []
        for module, done in self._modules.items():
            names = sorted((self._names & vars(module).keys()) - done - {"__file__"})
            done.update(names)
            values += [vars(module)[name] for name in names]
            if not (source := vars(module).get("__file__") or ".py").endswith(".py"):
                self.strings.add(source)  # An extension, whose code is in that file.
        return values


@functools.lru_cache(maxsize=1024)
def _names_in(code: types.CodeType) -> tuple[list[str], list[str]]:
    """The outer variables that `code` reads, and the modules that it imports.

    A list that is only appended to, as a log of the calls is, cannot affect a value.
    """
    read, imported = [], []
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for step, following in itertools.pairwise(steps):
        appends = following.opname in ("LOAD_ATTR", "LOAD_METHOD") and following.argval == "append"
        if step.opname in _LOADS and not appends:
            read.append(step.argval)
        elif step.opname == "IMPORT_NAME":
            imported.append(step.argval)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            read += _names_in(inner)[0]
            imported += _names_in(inner)[1]
    return list(dict.fromkeys(read)), imported


def _source_of(name: str) -> str | None:
    """The file of a user's module, which need not be imported yet."""
    with contextlib.suppress(ImportError, ValueError):
        spec = importlib.util.find_spec(name.partition(".")[0])
        if spec and spec.has_location and not _is_library({"__file__": spec.origin}):
            return getattr(importlib.util.find_spec(name), "origin", None)
    return None


def _is_library(scope: Mapping[str, Any]) -> bool:
    """Whether the module with these globals is part of Python or of an installed package."""
    package, path = str(scope.get("__name__")).partition(".")[0], scope.get("__file__")
    if package in ("jaxglobal", "__main__"):
        return package == "jaxglobal"
    if not isinstance(path, str):
        return package in sys.stdlib_module_names
    return path.startswith(_LIBRARIES) or "site-packages" in path or "dist-packages" in path


def _version(module: str) -> str:
    package = module.partition(".")[0]
    found = vars(sys.modules.get(package, sys)).get("__version__")
    return found if isinstance(found, str) and package != "jaxglobal" else ""
