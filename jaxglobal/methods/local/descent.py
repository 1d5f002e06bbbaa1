"""The descent that suits a problem. Only that one is traced."""

from typing import Any

import jax

from jaxglobal.base.trees import options, static
from jaxglobal.engine.method import Setup
from jaxglobal.methods.local import levenberg_marquardt, neighbours
from jaxglobal.methods.local.levenberg_marquardt import LevenbergMarquardt
from jaxglobal.methods.local.neighbours import Neighbours
from jaxglobal.methods.local.quasi_newton import QuasiNewton
from jaxglobal.methods.local.sqp import SQP
from jaxglobal.methods.local.stage import BaseStage, Round, Start
from jaxglobal.store.outcome import Grade, Trial


@options
class Descent(BaseStage):
    """Quasi-Newton steps; SQP's under constraints, and Levenberg–Marquardt's for a fit."""

    transformation: Any = static(default=None)  # Of optax, to choose unconstrained directions.

    def width(self, setup: Setup) -> int:
        return self._for(setup).width(setup)

    def remember(self, setup: Setup, start: Start) -> Any:
        return self._for(setup).remember(setup, start)

    def advance(self, setup: Setup, state: Round, tried: Trial, record: Grade) -> Round:
        return self._for(setup).advance(setup, state, tried, record)

    def slope(self, state: Round) -> jax.Array | None:
        return self._of(state).slope(state)

    def lowest(self, state: Round) -> Grade:
        return self._of(state).lowest(state)

    def _for(self, setup: Setup) -> BaseStage:
        real: BaseStage = QuasiNewton(self.transformation)
        if setup.feasibility.fit:
            real = LevenbergMarquardt()
        elif setup.constraints:
            real = SQP()
        return Neighbours(real) if setup.space.levels.any() else real

    def _of(self, state: Round) -> BaseStage:
        """The stage whose memory this is."""
        if isinstance(state.memory, neighbours.NeighboursMemory):
            return Neighbours(self._of(state.memory.descent))
        if isinstance(state.memory, levenberg_marquardt.MarquardtMemory):
            return LevenbergMarquardt()
        return SQP() if state.best.values.shape[-1] > 1 else QuasiNewton(self.transformation)
