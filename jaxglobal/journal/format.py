"""The journal's format, version 1. It is permanent: docs/checkpoints.md specifies it."""

import json
import math
import zlib
from typing import Any

import numpy as np

from jaxglobal.journal import carry, fingerprint
from jaxglobal.objective.functions import Functions
from jaxglobal.objective.trial import Record
from jaxglobal.space.order import written_order
from jaxglobal.space.space import Space

VERSION = 1
MAGIC, TRIAL = '{"format":"jaxglobal-journal",', '{"x":['  # How the two kinds of line begin.
_SEAL = len(',"crc":"01234567"}')


def describe(space: Space, functions: Functions, sign: int, bounds: Any = None) -> dict[str, Any]:
    """The header for a problem. `bounds` is what `space` was read from."""
    variables = []
    kind: dict[str, Any]
    facts = (space.columns(name) for name in ("log", "levels", "choice"))
    for name, low, high, log, levels, choice in zip(
        space.names, space.lower.tolist(), space.upper.tolist(), *facts, strict=True
    ):
        if choice is not None:
            kind = {"type": "choice", "options": list(map(fingerprint.label, choice.options))}
        elif levels:
            kind = {"type": "integer", "low": int(low), "high": int(high), "log": bool(log)}
        else:
            low, high = _spelled(np.array([low, high]))
            kind = {"type": "real", "low": low, "high": high, "log": bool(log)}
        variables.append({"name": name, **kind})
    roles = functions.feasibility.settle((), space.dtype)
    counts = {name: getattr(roles, name) for name in ("guards", "soft", "equalities")}
    feasibility = counts | {"tolerance": float(roles.tolerance)} if any(counts.values()) else {}
    return {
        "format": "jaxglobal-journal",
        "version": VERSION,
        "direction": "minimize" if sign > 0 else "maximize",
        "objective": str(getattr(functions.fun, "__name__", type(functions.fun).__name__)),
        "variables": variables,
        "constraints": len(functions.constraints),
        "args": fingerprint.of_numbers(functions.args),
        "plain_args": fingerprint.of_values(functions.args),
        "order": written_order(bounds, space),
        "feasibility": feasibility,
        **({"conditions": [*map(list, space.conditions)]} if space.conditions else {}),
        **({"fit": True} if functions.fit else {}),
        **({"pareto": True} if getattr(functions.fun, "several", None) is True else {}),
    }


def difference(stored: dict[str, Any], wanted: dict[str, Any], wider: bool = False) -> str | None:
    """How the problem of one header differs from that of another, in more than `wider` bounds."""
    if stored.get("pareto") != wanted.get("pareto"):
        return (
            f"it was made for {'several objectives' if stored.get('pareto') else 'one objective'}"
        )
    if stored.get("fit") != wanted.get("fit"):
        return f"it was made {'with' if stored.get('fit') else 'without'} a fit's residuals"
    if stored["direction"] != wanted["direction"]:
        return f"it was made to {stored['direction']}"
    if stored["constraints"] != wanted["constraints"]:
        return f"it has {stored['constraints']} constraints, not {wanted['constraints']}"
    before, now = (each.get("feasibility", {}).get("equalities", 0) for each in (stored, wanted))
    if before != now:
        return f"it has {before} equalities, not {now}"
    if len(stored["variables"]) != len(wanted["variables"]):
        return f"it has {len(stored['variables'])} variables, not {len(wanted['variables'])}"
    for old, new in zip(stored["variables"], wanted["variables"], strict=True):
        if not (_same_variable(old, new) or (wider and _lies_within(old, new))):
            return f"its bounds have {_in_words(old)} in place of {_in_words(new)}"
    if stored["args"] != wanted["args"]:
        return "it was made with other numbers in args"
    if stored.get("plain_args") not in (None, wanted["plain_args"]):  # The first release kept none.
        return "it was made with other strings or other plain values in args"
    return None


def difference_beyond_bounds(stored: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    """`difference`, for which the variables need only have the same names."""
    if (old := carry.names(stored)) != (new := carry.names(wanted)):
        return f"its variables are {', '.join(old)}, not {', '.join(new)}"
    return difference(stored | {"variables": wanted["variables"]}, wanted)


def seal(fields: dict[str, Any]) -> str:
    """One line of the file."""
    body = _body(fields)
    return body + _ending(body) + "\n"


def is_sealed(text: str, fields: dict[str, Any]) -> bool:
    """Whether the checksum of a line holds: as it stands, or without the spaces that it gained."""
    if text[-_SEAL:] == _ending(text[:-_SEAL]):
        return True
    body = _body({name: value for name, value in fields.items() if name != "crc"})
    return _ending(body) == f',"crc":"{fields.get("crc")}"}}'


def encode(record: Record, header: dict[str, Any]) -> str:
    fields: dict[str, Any] = {
        "x": record.row.tolist(),
        "values": [_spelled(part) for part in record.parts],
    }
    if record.jacobian is not None:
        fields["gradients"] = [_spelled(line) for line in record.jacobian]
    if record.error is not None:
        fields["error"] = record.error
    if record.given:
        fields["given"] = True
    if record.seconds is not None:
        fields["seconds"] = float(f"{record.seconds:.4g}")
    if record.origin not in (None, header.get("origin", {})):
        fields["origin"] = record.origin
    return seal(fields)


def decode(fields: dict[str, Any], header: dict[str, Any]) -> Record:
    """Raises KeyError, TypeError or ValueError for fields that are not a trial."""
    row = np.array(fields["x"], float).reshape(len(header["variables"]))
    parts = [np.array(part, float).reshape(len(part)) for part in fields["values"]]
    if sum(map(len, parts[header["constraints"] :])) > 1 or not np.isfinite(row).all():
        raise ValueError("not a trial")
    jacobian = None
    if "gradients" in fields:
        jacobian = np.array(fields["gradients"], float).reshape(sum(map(len, parts)), len(row))
    error, given = fields.get("error"), fields.get("given", False)
    origin = fields.get("origin", header.get("origin", {}))
    return Record(row, parts, jacobian, error, given, fields.get("seconds"), origin)


def _body(fields: dict[str, Any]) -> str:
    return json.dumps(fields, separators=(",", ":"))[:-1]


def _ending(body: str) -> str:
    checksum = zlib.crc32(body.encode(errors="replace"))
    return f',"crc":"{checksum:08x}"}}'


def _spelled(numbers: np.ndarray) -> list[float | str]:
    """JSON has no NaN or infinity, so they are strings."""
    return [each if math.isfinite(each) else str(each) for each in numbers.tolist()]


def _same_variable(old: dict[str, Any], new: dict[str, Any]) -> bool:
    if old["type"] != "real" or new["type"] != "real":
        return old == new
    alike = all(_alike(float(old[end]), float(new[end])) for end in ("low", "high"))
    return alike and (old["name"], old["log"]) == (new["name"], new["log"])


def _lies_within(old: dict[str, Any], new: dict[str, Any]) -> bool:
    if (old["name"], old["type"]) != (new["name"], new["type"]):
        return False
    if old["type"] == "choice":  # Two options with one label could not be told apart.
        return all(_options(new).count(option) == 1 for option in _options(old))
    return all(
        sign * float(new[end]) >= sign * float(old[end]) or _alike(float(new[end]), float(old[end]))
        for end, sign in (("low", -1), ("high", 1))
    )


def _alike(a: float, b: float) -> bool:
    """One of two runs may have rounded its bounds to float32."""
    with np.errstate(over="ignore"):
        return a == b or float(np.float32(a)) == b or float(np.float32(b)) == a


def _options(variable: dict[str, Any]) -> list[str]:
    return [json.dumps(option) for option in variable["options"]]  # 1 is neither 1.0 nor true.


def _in_words(variable: dict[str, Any]) -> str:
    """As on the command line."""
    if variable["type"] == "choice":
        return f"{variable['name']}=choice:{','.join(map(str, variable['options']))}"
    marks = ":int" * (variable["type"] == "integer") + ":log" * variable["log"]
    return f"{variable['name']}={variable['low']}:{variable['high']}{marks}"
