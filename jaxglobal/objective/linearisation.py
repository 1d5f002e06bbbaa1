"""A fit's trials with their tails, each from one evaluation of the residuals and their Jacobian."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.backend import jaxprs, matmul, over_rows
from jaxglobal.base.linalg import gram_root, orthogonalise
from jaxglobal.base.trees import is_traced, options, static
from jaxglobal.engine.covariance import estimated
from jaxglobal.objective.residuals import with_blank_tail
from jaxglobal.space.space import Space

# From this batch size on, R comes from the Gram matrix, which is faster but less accurate.
_LARGE_BATCH = 8


class _Data(NamedTuple):
    """What may differ from one problem to another."""

    inputs: list[Any]
    span: jax.Array  # [width] None of it is 0.


@options
class Linearisation:
    span: Any  # [width] The box's sides. Scaling by them keeps squares from overflowing.
    program: Any = static()  # Its last output is the residuals.
    columns: tuple[int, ...] = static()  # The columns of a row that are fitted.

    @classmethod
    def of(cls, space: Space, program: Any) -> "Linearisation":
        span = space.span(xp=jnp if is_traced(space) else np)
        return cls(span, program, tuple(estimated(space).tolist()))

    def trial(self, inputs: list[Any], row: jax.Array, among: int) -> tuple[jax.Array, jax.Array]:
        """The values and their Jacobian, at one `row` `among` so many."""
        data = self._data(inputs)
        return self._reduced(among, data, row, *self._slopes(data, row))

    def trials(self, inputs: list[Any], rows: jax.Array, among: int) -> tuple[jax.Array, jax.Array]:
        """`trial` for each of the `rows`. The function must vectorise, and have no effects."""
        length = self.program.widths[0] + 1
        shapes = (length,), (length, rows.shape[1])
        nbytes = self.program.jaxpr.outvars[-1].aval.size * rows.shape[1] * rows.dtype.itemsize
        function = functools.partial(self._side_by_side, among)
        values, jacobians = over_rows(function, self._data(inputs), rows, shapes, nbytes)
        return values, jacobians

    def _side_by_side(self, among: int, axes: Any, data: _Data, rows: jax.Array) -> Any:
        names = {equation.primitive.name for equation in jaxprs.equations(self.program.jaxpr)}
        if self.program.forwards and names & {"scan", "while"}:
            # A loop's state is short, so a CPU vectorises it only if the rows come next to it.
            along = jax.vmap(self._along, (axes, 0, None))
            found = jax.vmap(along, (None, None, 0), (None, 1))(data, rows, self._axes(rows))
        else:
            found = jax.vmap(self._slopes, (axes, 0))(data, rows)
        reduced = functools.partial(self._reduced, among)
        return jax.vmap(reduced, (axes, 0, 0, 0))(data, rows, *found)

    def _data(self, inputs: list[Any]) -> _Data:
        return _Data(inputs, jnp.where(self.span > 0, self.span, 1))

    def _axes(self, rows: jax.Array) -> np.ndarray:
        return np.eye(rows.shape[-1], dtype=rows.dtype)[list(self.columns)]

    def _residuals(self, data: _Data) -> Callable[[jax.Array], jax.Array]:
        return lambda row: self.program.outputs(data.inputs, row)[-1]

    def _along(self, data: _Data, row: jax.Array, axis: Any) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(self._residuals(data), (row,), (axis * data.span,))

    def _slopes(self, data: _Data, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The residuals, and [parameters, residuals] their slopes over the sides of the box."""
        if self.program.forwards:
            return jax.vmap(self._along, (None, None, 0), (None, 0))(data, row, self._axes(row))
        residuals = self._residuals(data)
        jacobian, vector = jax.jacrev(lambda row: (residuals(row),) * 2, has_aux=True)(row)
        return vector, (jacobian * data.span[None])[:, np.array(self.columns)].T

    def _reduced(
        self, among: int, data: _Data, row: jax.Array, vector: jax.Array, slopes: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        (length,) = self.program.widths
        # The square of a smaller slope is subnormal: it adds nothing, and is very slow on a CPU.
        least = float(jnp.finfo(row.dtype).tiny) ** 0.5 if among >= _LARGE_BATCH else 0
        slopes = jnp.where((abs(slopes) > least) & jnp.isfinite(slopes), slopes, 0)
        triangle = gram_root(slopes) if among >= _LARGE_BATCH else orthogonalise(slopes)[1]
        blank = jnp.zeros((length - len(slopes), len(slopes)), row.dtype)
        gradient = 2 * matmul(slopes, vector[:, None])[:, 0]
        jacobian = jnp.concatenate([triangle, blank, gradient[None]])
        if len(slopes) < len(row):
            jacobian = (jacobian[:, :, None] * self._axes(row)[None]).sum(1)
        return jnp.concatenate(with_blank_tail(vector, length)), jacobian / data.span[None]
