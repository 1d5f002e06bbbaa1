"""The trials of a journal, as trials of the same problem in other bounds."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxglobal.objective.trial import Record

Header = dict[str, Any]
_RANGE = re.compile(r"\b(Real|Integer)\([^()]*\)")  # A variable, in the label of its option.


def names(header: Header) -> list[str]:
    """Those of the variables that every trial has."""
    return [header["variables"][column]["name"] for column in _columns(header)]


def carried(records: list[Record], stored: Header, wanted: Header) -> list[Record]:
    """A row may lie outside the `wanted` bounds, and has NaN for an option that is gone."""
    old = np.array([record.row for record in records]).reshape(-1, len(stored["variables"]))
    new = np.tile([float(each.get("low", 0)) for each in wanted["variables"]], (len(old), 1))

    def carry(trials: np.ndarray, sources: list[int], targets: list[int]) -> None:
        for source, target in zip(sources, targets, strict=True):
            before, now = stored["variables"][source], wanted["variables"][target]
            if before["type"] != "choice" and now["type"] != "choice":
                new[trials, target] = old[trials, source]
                continue
            for entry in np.unique(old[trials, source]).tolist():
                alike, found = trials[old[trials, source] == entry], _entry(entry, before, now)
                inner = _columns(stored, source, entry), _columns(wanted, target, found)
                fits = len(inner[0]) == len(inner[1])
                new[alike, target] = found if fits else math.nan
                if fits:
                    carry(alike, *inner)

    carry(np.arange(len(old)), _columns(stored), _columns(wanted))
    before, now = ([each["type"] for each in header["variables"]] for header in (stored, wanted))
    return [  # Only a real variable has a derivative.
        record._replace(row=row, jacobian=record.jacobian if before == now else None)
        for record, row in zip(records, new, strict=True)
    ]


def _columns(header: Header, *option: float) -> list[int]:
    """The variables inside an option, given by its choice's column and its place; or in none."""
    needs = {column: tuple(rest) for column, *rest in header.get("conditions", ())}
    return [at for at in range(len(header["variables"])) if needs.get(at, ()) == option]


def _entry(entry: float, before: dict[str, Any], now: dict[str, Any]) -> float:
    """What stands in a row for the same value, where either variable is a choice."""
    if before == now:
        return entry
    if before["type"] != "choice":
        return next((at for at, each in enumerate(now["options"]) if each == entry), math.nan)
    option = before["options"][int(entry)]
    if now["type"] != "choice":
        return option if type(option) in (int, float) else math.nan
    for exact in True, False:
        old, new = ([*_places(option, each["options"], exact)] for each in (before, now))
        if len(old) == len(new) == 1:
            return new[0]
        if new and exact:
            raise ValueError(
                f"warm_start: the options of {now['name']} have changed, and several are known "
                f"only as {option!r}; pass the earlier Result instead of its checkpoint"
            )
    return math.nan


def _places(option: Any, options: list[Any], exact: bool) -> Iterator[int]:
    """Unless `exact`, the variables inside an option may have other ranges. 1 is not 1.0."""
    wanted, *labels = (
        json.dumps(each) if exact else _RANGE.sub("", json.dumps(each))
        for each in (option, *options)
    )
    return (at for at, label in enumerate(labels) if label == wanted)
