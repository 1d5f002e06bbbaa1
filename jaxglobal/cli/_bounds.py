"""`--bounds` and `--x0`, read into variables and a point."""

import math
import re
from typing import Any

from jaxglobal.space.variables import Choice, Integer, Real

Variables = dict[str, Real | Integer | Choice]
"""By name, in the user's order. Those that the user did not name are x[0], x[1] and so on."""

_FORMS = "write LOW:HIGH, NAME=LOW:HIGH, NAME=LOW:HIGH:log, NAME=LOW:HIGH:int or NAME=choice:A,B"


def parse_variables(words: list[str], numbers: bool) -> Variables:
    """With `numbers`, options that are all numbers become numbers; otherwise they stay as typed."""
    variables: Variables = {}
    for place, word in enumerate(words):
        name, text = f"x[{place}]", word
        if "=" in word and not word.startswith("choice:"):
            name, text = word.split("=", 1)
        if not name or re.search("[{}]", name) or name in variables:
            raise ValueError(f"--bounds {word!r}: each variable needs its own name, with no braces")
        try:
            variables[name] = _variable(text, numbers)
        except (TypeError, ValueError) as error:
            raise ValueError(f"--bounds {word!r}: {error}") from None
    if 0 < sum(name == f"x[{place}]" for place, name in enumerate(variables)) < len(variables):
        raise ValueError("--bounds: give a name to every variable, or to none")
    return variables


def is_named(variables: Variables) -> bool:
    return "x[0]" not in variables


def as_bounds(variables: Variables) -> Any:
    """The `bounds` under which `x` is a dict, an array of reals or else a list."""
    if is_named(variables):
        return variables
    each = list(variables.values())
    pairs = [(one.low, one.high) for one in each if isinstance(one, Real) and not one.log]
    return pairs if len(pairs) == len(each) else each


def parse_point(words: list[str], variables: Variables) -> Any:
    if len(words) != len(variables):
        raise ValueError(f"--x0 needs {len(variables)} values, one a variable, got {len(words)}")
    point = {}
    for word, (name, variable) in zip(words, variables.items(), strict=True):
        as_typed = isinstance(variable, Choice) and not variable.numeric
        point[name] = word if as_typed else _number(word)
        if point[name] is None:
            raise ValueError(f"--x0: {name} must be a number, got {word!r}")
    return point if is_named(variables) else list(point.values())


def _variable(text: str, numbers: bool) -> Real | Integer | Choice:
    if text.startswith("choice:"):
        options = [option.strip() for option in text.removeprefix("choice:").split(",")]
        if not all(options):
            raise ValueError("an option is empty")
        values = [_number(option) for option in options]
        finite = all(value is not None and math.isfinite(value) for value in values)
        return Choice(values if numbers and finite else options)
    fields = text.split(":" if ":" in text else ",")
    ends, marks = [_number(field) for field in fields[:2]], set(fields[2:])
    if len(ends) < 2 or None in ends or not marks <= {"int", "log"}:
        raise ValueError(_FORMS)
    return (Integer if "int" in marks else Real)(ends[0], ends[1], log="log" in marks)


def _number(text: str) -> Any:
    for kind in int, float:
        try:
            return kind(text)
        except ValueError:
            continue
    return None
