"""Trials as tuples of built-in values, which pickle fast and which Python's collector ignores."""

import numpy as np

from jaxglobal.objective.trial import Record

Packed = tuple
"""The fields of a `Record`, with the row as its bytes."""


def packed(record: Record) -> Packed:
    row, parts, jacobian, *rest = record
    slopes = None if jacobian is None else _plain(jacobian)
    return row.tobytes(), tuple(map(_plain, parts)), slopes, *rest


def unpacked(trial: Packed, dtype: np.dtype) -> Record:
    """`dtype` is the row's. The arrays are read-only."""
    row, parts, slopes, *rest = trial
    values = [np.ndarray(*part) for part in parts]
    return Record(np.frombuffer(row, dtype), values, slopes and np.ndarray(*slopes), *rest)


def failure(row: bytes, error: str) -> Packed:
    return row, (), None, error


def _plain(array: np.ndarray) -> tuple[tuple[int, ...], str, bytes]:
    return array.shape, array.dtype.char, array.tobytes()
