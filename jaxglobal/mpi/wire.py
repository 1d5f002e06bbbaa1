"""Trials as tuples of built-in values, which pickle quickly and cost no garbage collection."""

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
    row, values = np.frombuffer(row, dtype), [np.frombuffer(*part) for part in parts]
    return Record(row, values, slopes and np.frombuffer(*slopes).reshape(-1, len(row)), *rest)


def failure(row: bytes, error: str) -> Packed:
    return row, (), None, error


def _plain(array: np.ndarray) -> tuple[bytes, str]:
    return array.tobytes(), array.dtype.char
