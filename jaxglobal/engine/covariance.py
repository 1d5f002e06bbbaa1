"""The covariance of a fit's parameters, as SciPy's `curve_fit` defines it, and their errors."""

from typing import Any

import numpy as np

from jaxglobal.space.space import Space


def estimated(space: Space) -> np.ndarray:
    """The columns of a row that are fitted: the real variables that are not fixed."""
    return np.array(space.free, np.int32)[space.levels == 0]


@np.errstate(over="ignore", invalid="ignore")
def covariance(
    width: int, columns: np.ndarray, residuals: Any, jacobian: Any, xp: Any
) -> tuple[Any, Any]:
    """(JᵀJ)⁻¹ times the residuals' variance, [width, width], and the roots of its diagonal.

    J is by the `columns`. Both are infinite where the data cannot determine the parameters, and
    zero for the other columns. Nothing is squared before it is scaled, so the roots hold even
    where their squares are out of range.
    """
    count, size = jacobian.shape
    block, errors = (xp.full(shape, np.inf, residuals.dtype) for shape in ((size, size), size))
    if count > size > 0:
        # Columns of one length, so that the parameters' units do not pass for a lack of rank.
        lengths = _length(jacobian, xp)
        usable = xp.isfinite(lengths) & (lengths > 0)
        lengths = xp.where(usable, lengths, 1)
        scaled = xp.where(usable[None], jacobian / lengths[None], 0)
        _, spectrum, axes = xp.linalg.svd(scaled, full_matrices=False)
        regular = spectrum[-1] > size * np.finfo(residuals.dtype).eps * spectrum[0]
        root = axes / xp.where(regular, spectrum, 1)[:, None]
        root *= (_length(residuals, xp) / (count - size) ** 0.5 / lengths)[None]
        block = xp.where(regular, (root[:, :, None] * root[:, None]).sum(0), np.inf)
        errors = xp.where(regular, _length(root, xp), np.inf)
    sources = np.full(width, size)
    sources[columns] = np.arange(size)
    return xp.pad(block, (0, 1))[sources][:, sources], xp.pad(errors, (0, 1))[sources]


def _length(array: Any, xp: Any) -> Any:
    """Along the first axis."""
    largest = abs(array).max(0)
    return largest * xp.sqrt(((array / xp.where(largest > 0, largest, 1)[None]) ** 2).sum(0))
