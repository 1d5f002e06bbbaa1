"""Strongin's global search, on one curve or on several that share their trials."""

from dataclasses import KW_ONLY, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base import checks
from jaxglobal.base.trees import arrays, options, repeat, static, take, tally
from jaxglobal.curves import family
from jaxglobal.curves.evolvent import max_density
from jaxglobal.engine.method import Asked, BaseMethod, Setup, Status
from jaxglobal.engine.user_code import TracedCode, UserCode
from jaxglobal.methods.global_search import curve_search, reservations
from jaxglobal.methods.global_search.curve_search import Curve
from jaxglobal.methods.global_search.ensemble import Ensemble
from jaxglobal.methods.global_search.rule import Rule
from jaxglobal.methods.global_search.user_characteristic import traced
from jaxglobal.store.outcome import Trial


@arrays
class GlobalState:
    curves: Curve  # With a first axis over this copy's curves, if it keeps several.
    asked: jax.Array  # [] Points asked for, which says whose turn it is.
    rounds: jax.Array  # [] Batches asked for, which says when the localised rule is due.
    accurate: jax.Array  # []
    reserved: reservations.Reservations | None


@options
class GlobalSearch(BaseMethod):
    """Strongin's global search algorithm along a space-filling curve, with the index method.

    Args:
        reliability: r > 1, the margin on the estimated slope. Larger is slower and safer. A
            sequence gives one for each constraint function and then one for the objective.
        density: m: the curve has 2^m cells along each axis. By default it follows N.
        curves: the number of evolvents, which all share every trial.
        shifted: shift the curves along the diagonal instead of rotating them.
        reserves: ε >= 0, one number or one for each constraint function: how deep inside a
            constraint the solution is expected. Larger values spend fewer trials on its boundary.
        accuracy: stop once a chosen interval has a length Δ below this.
        local_reliability: a second, smaller r (about 2) for the dual estimate.
        local_tuning: estimate the slope near each interval instead of once for all.
        localisation: α of the mixed rule (15 is usual), which favours intervals near the record.
        global_ratio: q: the number of global iterations before each localised one.
        characteristic: `characteristic(interval, reliability)`, your own score of one
            `extend.Subinterval`. The highest is split next.
    """

    reliability: Any = 4.5
    density: int | None = static(default=None)
    curves: int = static(default=1)
    _: KW_ONLY
    shifted: bool = static(default=False)
    reserves: Any = 0.0
    accuracy: Any = None
    local_reliability: Any = None
    local_tuning: bool = static(default=False)
    localisation: Any = None
    global_ratio: Any = 4
    characteristic: Any = None

    def __post_init__(self) -> None:
        checks.one_of("shifted", self.shifted, False, True)
        checks.one_of("local_tuning", self.local_tuning, False, True)
        checks.store(
            self,
            reliability=checks.real("reliability", self.reliability, above=1, many=True),
            curves=checks.whole("curves", self.curves),
            reserves=checks.real("reserves", self.reserves, least=0, many=True),
            global_ratio=checks.real("global_ratio", self.global_ratio, least=0),
        )
        if self.density is not None:
            checks.store(self, density=checks.whole("density", self.density))
        for name, above in ("accuracy", 0), ("local_reliability", 1), ("localisation", -1):
            if (value := getattr(self, name)) is not None:
                checks.store(self, **{name: checks.real(name, value, above=above)})
        if self.characteristic is None:
            return
        if not callable(self.characteristic):
            raise TypeError(
                "characteristic must be callable as characteristic(interval, reliability), "
                f"got {self.characteristic!r}"
            )
        if self.local_reliability is not None or self.localisation is not None:
            raise ValueError(
                "characteristic cannot be combined with local_reliability or localisation, "
                "which rescale the built-in one"
            )
        if not isinstance(self.characteristic, UserCode | TracedCode):
            checks.store(self, characteristic=UserCode(self.characteristic))

    def natural_batch_size(self) -> int:
        return self.curves

    def specialise(self, setup: Setup, max_trials: int) -> "GlobalSearch":
        functions = len(setup.constraints)
        for name, count, whom in (
            ("reliability", functions + 1, "each constraint function and the objective"),
            ("reserves", functions, "each constraint function"),
        ):
            if isinstance(value := getattr(self, name), tuple) and len(value) != count:
                raise ValueError(
                    f"{name} must be one number, or {count} (one for {whom}), got {len(value)}"
                )
        finest, density = max_density(setup.dtype), self._density(setup)
        if density > finest:
            raise ValueError(
                f"density must be at most {finest} in {setup.dtype}, which cannot tell finer "
                f"cells apart, got {density}"
            )
        # In one or two dimensions there are few curves; each then proposes more points.
        distinct = family.distinct_curves(setup.dimension, density, self.shifted)
        own = self.characteristic and traced(self.characteristic.source, setup.dtype)
        return replace(self, density=density, curves=min(self.curves, distinct), characteristic=own)

    def init(self, setup: Setup) -> GlobalState:
        return GlobalState(
            curves=self._ensemble(setup).init(),
            asked=jnp.int32(0),
            rounds=jnp.int32(0),
            accurate=jnp.bool_(False),
            reserved=reservations.init(setup),
        )

    def ask(self, setup: Setup, state: GlobalState, wanted: jax.Array) -> tuple[Asked, GlobalState]:
        period = jnp.asarray(self.global_ratio).astype(jnp.int32) + 1
        local = state.rounds % period == period - 1
        ensemble = self._ensemble(setup)
        curves, asked, lengths = ensemble.propose(state.curves, wanted, local, state.asked)
        accurate = state.accurate
        if self.accuracy is not None:
            accurate |= jnp.any(asked.valid & (lengths < self.accuracy))
        state = replace(
            state,
            curves=curves,
            asked=state.asked + tally(asked.valid),
            rounds=state.rounds + (wanted > 0),
            accurate=accurate,
        )
        return asked, state

    def spacing(self, setup: Setup, state: GlobalState, tickets: jax.Array) -> jax.Array:
        """About the length Δ of the intervals that the trials with these `tickets` split."""
        return self._ensemble(setup).lengths(state.curves, tickets) * 2 ** (1 / setup.dimension)

    def tell(
        self, setup: Setup, state: GlobalState, trials: Trial, tickets: jax.Array, valid: jax.Array
    ) -> GlobalState:
        if state.reserved is not None:
            tickets = reservations.redeem(state.reserved, trials.point, tickets)
        curves = self._ensemble(setup).learn(state.curves, trials, tickets, valid)
        return replace(state, curves=curves)

    def reserve(
        self, setup: Setup, state: GlobalState, points: jax.Array, valid: jax.Array
    ) -> GlobalState:
        curves, tickets = self._ensemble(setup).enter(state.curves, points, valid)
        reserved = state.reserved and reservations.add(state.reserved, points, tickets, valid)
        return replace(state, curves=curves, reserved=reserved)

    def status(self, setup: Setup, state: GlobalState) -> jax.Array:
        reliable = jnp.all(self._rule(setup).reliability > 1)
        status = jnp.where(state.accurate, Status.ACCURACY, Status.RUNNING)
        return jnp.where(reliable, status, Status.INVALID_INPUT).astype(jnp.int32)

    def grow(self, setup: Setup, state: GlobalState) -> GlobalState:
        return replace(state, curves=curve_search.grow(state.curves, self.init(setup).curves))

    def _ensemble(self, setup: Setup) -> Ensemble:
        return Ensemble(setup, self._rule(setup), self.curves, self.shifted)

    def _density(self, setup: Setup) -> int:
        return self.density or min(max(60 // setup.dimension, 10), max_density(setup.dtype) - 3)

    def _rule(self, setup: Setup) -> Rule:
        def by_index(value: Any, widths: tuple[int, ...], after: int) -> jax.Array:
            """A value for each function, as one for each index. The others get the last."""
            places = np.repeat(np.arange(len(widths), dtype=np.int32), widths)
            places = np.pad(places, (1, after), constant_values=len(widths) - 1)
            value = jnp.asarray(value, setup.dtype)
            return take(value, places) if value.ndim else repeat(value, len(places))

        space, widths = setup.space, setup.constraints
        stepped = (space.levels > 0) & ~space.unordered
        return Rule(
            reliability=by_index(self.reliability, (*widths, 1), 0),
            reserves=by_index(self.reserves, widths, 1) if widths else None,
            local_reliability=self.local_reliability,
            localisation=self.localisation,
            local_tuning=self.local_tuning,
            dimension=setup.dimension,
            density=self._density(setup),
            characteristic=self.characteristic,
            grain=jnp.where(stepped, space.grain(), 0).max() if stepped.any() else None,
        )
