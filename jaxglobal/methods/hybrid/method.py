"""`Hybrid`: its options, and how a batch is divided between the curve and the local stages."""

import sys
from dataclasses import KW_ONLY, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglobal.base import checks, hashing
from jaxglobal.base.control import run_if_any, update_each, update_if
from jaxglobal.base.trees import arrays, indices, options, select, static, take, tally
from jaxglobal.curves.evolvent import max_density
from jaxglobal.engine.method import EXTERNAL, PEER, Asked, BaseMethod, Setup
from jaxglobal.methods.bayesian import Bayesian, suits
from jaxglobal.methods.global_search import GlobalSearch, GlobalState
from jaxglobal.methods.hybrid import minima, policy, starts, warping
from jaxglobal.methods.hybrid.allocation import EVOLUTION, HOPPING, POLISHING, SEPARABLE
from jaxglobal.methods.hybrid.handover import Handover
from jaxglobal.methods.hybrid.scheduler import Schedule, Scheduler
from jaxglobal.methods.hybrid.starts import EMPTY, FINISH, FRESH, HOP, POLISH, SEEN
from jaxglobal.methods.local import basin_hopping, stage
from jaxglobal.methods.local.descent import Descent
from jaxglobal.methods.local.evolution import Evolution
from jaxglobal.methods.local.hooke_jeeves import HookeJeeves
from jaxglobal.methods.local.separable import Separable
from jaxglobal.methods.wide import shares
from jaxglobal.methods.wide.method import Wide
from jaxglobal.store import vicinity
from jaxglobal.store.outcome import FAILED, Trial, beats, best_of

_LOCAL = {"quasi-newton": Descent(), "evolution": Evolution(), "hooke-jeeves": HookeJeeves()}

# Tickets below _RUNS are the curve's. From _STARTS on they tell the kind of a start.
_RUNS, _STARTS = 2**29, 2**29 + 2**26


@arrays
class HybridState:
    search: GlobalState
    epoch: jax.Array  # [] The curve's trial count when its reliability was last raised.
    warp: warping.Warp
    vicinity: vicinity.Vicinity
    spacing: jax.Array  # [] How far apart the curve's trials lie, where it last tried one.
    schedule: Schedule
    starts: jax.Array  # [2] Fresh starts and hops handed out.
    starting: jax.Array  # [] Starts that are pending.


@options
class Hybrid(BaseMethod):
    """The global search together with local stages. It is the default, and needs no tuning.

    Args:
        curves: the number of evolvents.
        search: a `GlobalSearch` to use as the global stage, for its other options.
        local: the descent: "quasi-newton", "evolution" or "hooke-jeeves" (both derivative-free),
            any optax transformation for the directions, or None.
        descend: from every trial with no better one nearby ("vicinity"), or from new "records".
        multistart: this many descents from Sobol points come first. Else random ones are mixed in.
        separable: search along each axis in turn: first (True), as it pays (None), or never.
        evolution: run an evolution strategy around the record, to polish it and to follow trends.
        hops: descend from random steps off a good minimum.
        share_trials: enter the local stages' trials in the curve too, as ExaMin does.
        seed: for everything quasi-random.
    """

    _: KW_ONLY
    curves: int = static(default=1)
    search: GlobalSearch | None = None
    local: Any = static(default="quasi-newton")
    descend: str = static(default="vicinity")
    multistart: Any = None
    separable: bool | None = static(default=None)
    evolution: bool = static(default=True)
    hops: bool = static(default=True)
    share_trials: bool = static(default=False)
    seed: Any = 0

    def __post_init__(self) -> None:
        checks.store(self, curves=checks.whole("curves", self.curves))
        if not isinstance(self.search, GlobalSearch | None):
            raise TypeError(f"search must be a jg.GlobalSearch, got {self.search!r}")
        if self.search and self.curves not in (1, self.search.curves):
            raise ValueError("curves must be given either to Hybrid or to its search, not both")
        if _is_transformation(self.local):
            _check_transformation(self.local)
        else:
            checks.one_of("local", self.local, *_LOCAL, None)
        checks.one_of("descend", self.descend, "vicinity", "records")
        checks.one_of("separable", self.separable, None, False, True)
        for name in "evolution", "hops", "share_trials":
            checks.one_of(name, getattr(self, name), False, True)
        for name in "seed", "multistart":
            value = getattr(self, name)
            if not isinstance(value, jax.core.Tracer) and (value is not None or name == "seed"):
                checks.store(self, **{name: checks.whole(name, value, least=0) % 2**31})

    def uses_gradients(self) -> bool:
        return isinstance(self._descent(), Descent)

    def takes_equalities(self) -> bool:
        return self.uses_gradients()

    def may_repeat(self, costly: bool) -> bool:
        return costly or self.natural_batch_size() > 1

    def starts_anywhere(self) -> bool:
        return True

    def starts_at_the_centre(self) -> bool:
        return self.local is not None and self.multistart is None

    def is_light(self, setup: Setup) -> bool:
        return super().is_light(setup) and setup.dimension <= policy.BLIND

    def natural_batch_size(self) -> int:
        return self.search.curves if self.search else self.curves

    def wide_batch_sizes(self, setup: Setup, max_trials: int) -> tuple[int, int] | None:
        plain = replace(self, curves=1, local="quasi-newton" if self.uses_gradients() else None)
        if not plain._is_default() or setup.space.levels.all() or self._modelled(setup, max_trials):
            return None
        return shares.batch_sizes(setup, max_trials)

    def specialise(self, setup: Setup, max_trials: int) -> BaseMethod:
        if setup.wide:
            return Wide(self._descent(), self.seed, self.curves)  # type: ignore[arg-type]
        if not (modelled := self._modelled(setup, max_trials)):
            return self._stages(setup, max_trials)
        model = Bayesian(seed=self.seed, centred=True)
        if modelled == max_trials:
            return model
        return Handover(model, self._stages(setup, max_trials), np.int32(modelled))

    def _is_default(self) -> bool:
        # Every option but the seed shows in the tree's structure.
        structure: Any = jax.tree.structure(self)
        return structure == jax.tree.structure(Hybrid())

    def _modelled(self, setup: Setup, max_trials: int) -> int:
        """How many trials a model places."""
        trials = min(max_trials, max(2 * policy.MODELLED - max_trials, 0))
        return trials if suits(setup) and self._is_default() else 0

    def _stages(self, setup: Setup, max_trials: int) -> "Hybrid":
        search = self.search or GlobalSearch(policy.RELIABILITY, curves=self.curves)
        if search.density is None:
            few = setup.dimension <= policy.FEW_VARIABLES
            least = policy.FINE_DENSITY if few else policy.COARSE_DENSITY
            density = max(-(-policy.CELL_BITS // setup.dimension), least)
            search = replace(search, density=min(density, max_density(setup.dtype) - 2))
        local = self.local
        if setup.space.unordered.all():
            local = None
        elif setup.space.levels.all() and self.uses_gradients():
            local = "hooke-jeeves"
        return replace(self, curves=1, search=search.specialise(setup, max_trials), local=local)

    def init(self, setup: Setup) -> HybridState:
        return HybridState(
            search=self._search.init(self._curve_setup(setup)),
            epoch=jnp.int32(1),
            warp=warping.init(setup),
            vicinity=vicinity.empty(setup.capacity, setup.dtype),
            spacing=jnp.ones((), setup.dtype),
            schedule=self._scheduler(setup).init(setup),
            starts=jnp.zeros(2, jnp.int32),
            starting=jnp.int32(0),
        )

    def ask(self, setup: Setup, state: HybridState, wanted: jax.Array) -> tuple[Asked, HybridState]:
        """The curve's points, then a start, then the points of the runs."""
        scheduler, schedule, turn = (
            self._scheduler(setup),
            state.schedule,
            indices(setup.batch_size),
        )
        if schedule.runs is None:
            return self._explore(setup, state, wanted)
        kind = jnp.where(wanted > 0, self._next_start(setup, state), EMPTY)
        quota = scheduler.quota(schedule, wanted - (kind != EMPTY))
        local = quota.sum(dtype=jnp.int32)
        left = wanted - (kind != EMPTY) - local
        asked, state = self._explore(setup, state, left)
        filled = tally(asked.valid)

        # A start also stands in for a curve that has no cell left.
        kind = jnp.where((kind == EMPTY) & (left > 0) & (filled == 0), FRESH, kind)
        begun, found = kind != EMPTY, schedule.findings
        blank = jnp.zeros(setup.dimension, setup.dtype), jnp.zeros(policy.MINIMA, bool)
        point, taken = update_if(begun, lambda _: self._start(setup, state, kind), blank)
        runs, own = schedule.runs.hand_out(quota, turn - filled - begun)
        chosen = scheduler.points(schedule, own), _RUNS + own
        chosen = select(begun & (turn == filled), (point[None], (_STARTS + kind)[None]), chosen)
        points, tickets = select(turn < filled, (asked.points, asked.tickets), chosen)

        total = filled + begun + local
        found = replace(
            found,
            minima=minima.remove(found.minima, taken),
            allocation=scheduler.charge(setup, schedule, quota, kind, total),
        )
        state = replace(
            state,
            schedule=replace(schedule, runs=runs, findings=found),
            starts=state.starts + (np.array([FRESH, HOP], np.int32) == kind),
            starting=state.starting + begun,
        )
        return Asked(points=points, tickets=tickets, valid=turn < total), state

    def tell(
        self, setup: Setup, state: HybridState, trials: Trial, tickets: jax.Array, valid: jax.Array
    ) -> HybridState:
        explored, started = valid & (tickets < _RUNS), valid & (tickets >= _STARTS)
        entered = valid if self.share_trials else explored
        theirs = jnp.where(explored, tickets, EXTERNAL)

        def learn(carry: tuple[GlobalState, warping.Warp]) -> tuple[jax.Array, tuple]:
            method, (seen, warp) = (
                self._aged(setup, state.epoch),
                warping.apply(carry[1], trials, entered),
            )
            search = method.tell(self._curve_setup(setup), carry[0], seen, theirs, entered)
            return method.spacing(setup, search, theirs), (search, warp)

        spacing, (search, warp) = run_if_any(
            entered, learn, (state.search, state.warp), has_output=True
        )
        state, schedule = replace(state, search=search, warp=warp), state.schedule
        if schedule.runs is None:
            return state
        own, slot = theirs >= 0, best_of(trials.grade, valid)
        spacing = jnp.where(own, spacing, state.spacing)
        best, found = take((trials, valid), slot)
        leads = found & beats(best.grade, schedule.record.grade)
        schedule = replace(
            schedule,
            runs=schedule.runs.collect(trials, tickets - _RUNS, valid),
            record=select(leads, best, schedule.record),
        )
        if schedule.descents:
            near, promising = self._promising(setup, state, trials, spacing, valid, explored)
            # A new record is worth a descent whatever else is known.
            promising |= leads & (indices(len(valid)) == slot)
            promising &= explored & (tickets != PEER)  # Or every rank would make the same descent.
            kinds = jnp.where(started, tickets - _STARTS, promising * SEEN).astype(jnp.int32)
            queue = starts.offer(schedule.queue, _candidates(schedule, trials, kinds, spacing))
            state, schedule = replace(state, vicinity=near), replace(schedule, queue=queue)
        return replace(
            state,
            spacing=take(spacing, best_of(trials.grade, own)),
            schedule=self._scheduler(setup).proceed(setup, schedule, found),
            starting=state.starting - tally(started),
        )

    def reserve(
        self, setup: Setup, state: HybridState, points: jax.Array, valid: jax.Array
    ) -> HybridState:
        method = self._aged(setup, state.epoch)
        search = method.reserve(self._curve_setup(setup), state.search, points, valid)
        return replace(state, search=search)

    def status(self, setup: Setup, state: HybridState) -> jax.Array:
        return self._search.status(self._curve_setup(setup), state.search)

    def minima(self, setup: Setup, state: HybridState) -> tuple[jax.Array, jax.Array, jax.Array]:
        known = state.schedule.findings.minima
        return known.point, known.grade.value, known.settled & (known.grade.index == setup.outputs)

    def grow(self, setup: Setup, state: HybridState) -> HybridState:
        return replace(
            state,
            search=self._search.grow(self._curve_setup(setup), state.search),
            vicinity=vicinity.grow(state.vicinity, vicinity.empty(setup.capacity, setup.dtype)),
        )

    @property
    def _search(self) -> GlobalSearch:
        assert self.search is not None
        return self.search

    def _explore(
        self, setup: Setup, state: HybridState, wanted: jax.Array
    ) -> tuple[Asked, HybridState]:
        """The curve's points. A new epoch begins whenever its trials have doubled."""

        def propose(carry: tuple[GlobalState, jax.Array]) -> tuple[Asked, tuple]:
            search, epoch = carry
            due = (wanted > 0) & (search.asked >= 2 * epoch)
            curves = replace(search.curves, stale=search.curves.stale | due)
            search, epoch = replace(search, curves=curves), jnp.where(due, search.asked, epoch)
            asked, search = self._aged(setup, epoch).ask(self._curve_setup(setup), search, wanted)
            return asked, (search, epoch)

        asked, (search, epoch) = run_if_any(
            wanted > 0, propose, (state.search, state.epoch), has_output=True
        )
        return asked, replace(state, search=search, epoch=epoch)

    def _aged(self, setup: Setup, epoch: jax.Array) -> GlobalSearch:
        """The global stage, with a reliability that grows as its trials close up.

        The descents refine what it finds, so it should not linger there, and in the end its
        reliability exceeds whatever its convergence needs.
        """
        factor = epoch.astype(setup.dtype) ** (policy.AGEING / setup.dimension)
        reliability = jax.tree.map(lambda r: 1 + (r - 1) * factor, self._search.reliability)
        return replace(self._search, reliability=reliability)

    def _promising(
        self,
        setup: Setup,
        state: HybridState,
        trials: Trial,
        spacing: jax.Array,
        valid: jax.Array,
        explored: jax.Array,
    ) -> tuple[vicinity.Vicinity, jax.Array]:
        """Note the trials, and say which lead their vicinity."""
        if self.descend != "vicinity":
            return state.vicinity, jnp.zeros_like(valid)
        crowd = policy.CROWD_WITH_GRADIENTS if setup.gradients else policy.CROWD
        near, leads = vicinity.visit(
            state.vicinity, trials.point, trials.grade, spacing, crowd, valid
        )
        if trials.jacobian is None or len(valid) == 1:
            return near, leads
        # A batch offers only its best, which should not be one that its descent drops at once.
        known = state.schedule.findings.minima

        def unexplained(_: jax.Array, trial: Trial) -> jax.Array:
            assert trial.jacobian is not None
            return ~minima.explains(known, minima.bearing(known, trial, trial.jacobian))

        return near, update_each(leads & explored, unexplained, leads, trials)

    def _descent(self) -> stage.BaseStage | None:
        return Descent(self.local) if _is_transformation(self.local) else _LOCAL.get(self.local)

    def _curve_setup(self, setup: Setup) -> Setup:
        return replace(setup, external=setup.external or self.share_trials)

    def _key(self, setup: Setup) -> jax.Array:
        return hashing.mix(self.seed, setup.ranks.stream)

    def _scheduler(self, setup: Setup) -> Scheduler:
        descent = self._descent()
        trends: dict[int, stage.BaseStage] = {}
        if self.separable is not False and setup.dimension > 1:
            trends[SEPARABLE] = Separable()
        if self.evolution and not setup.space.unordered.all():
            trends[EVOLUTION] = Evolution()
        fitting = setup.batch_size // (1 + descent.width(setup)) if descent else 0
        return Scheduler(
            key=self._key(setup),
            descent=descent,
            trends=trends,
            concurrent=min(max(fitting, 1), policy.MOST_DESCENTS) if descent else 0,
            hopping=descent is not None and (self.hops or self.multistart is None),
            eager=bool(self.separable),
        )

    def _next_start(self, setup: Setup, state: HybridState) -> jax.Array:
        """The kind of start to hand out now, if any."""
        if self.local is None:
            return jnp.int32(EMPTY)
        found, (fresh, hopped) = state.schedule.findings, state.starts
        held, funded = minima.held(found.minima), found.allocation.allowance > 0
        hop = funded[HOPPING] & held.any()
        polish = funded[POLISHING] & (held & ~found.minima.settled).any()
        if self.multistart is None:
            centre = (fresh == 0) & (setup.ranks.stream == 0)
            anew = centre | (hop & ((not self.hops) | (hopped >= policy.HOPS_A_RESTART * fresh)))
        else:
            anew = fresh < self.multistart
        kind = jnp.where(polish, POLISH, jnp.where(anew, FRESH, (hop & self.hops) * HOP))
        room = (state.starting == 0) & (state.schedule.queue.kind.max() <= FINISH)
        return jnp.where(room, kind, EMPTY).astype(jnp.int32)

    def _start(
        self, setup: Setup, state: HybridState, kind: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """A start of this `kind`, and a mask of the minimum that it takes up again, if any."""
        chain, known = state.schedule.findings.chain, state.schedule.findings.minima
        (fresh, hopped), stream = state.starts, self._key(setup)
        key = hashing.mix(~stream, fresh + hopped)
        draws = hashing.uniform(key, (2 + setup.dimension + policy.MINIMA,), setup.dtype)
        style, trust, anywhere, chance = jnp.split(draws, (1, 2, 2 + setup.dimension))
        held, squares = minima.held(known), minima.squared_distances(known, chain.base.point)
        others = minima.off_level(known, chain.base.grade) & (chance < policy.NEIGHBOURS)
        spacing = jnp.sqrt(jnp.where(others, squares, setup.dimension).min())
        trusted = jnp.where(spacing < policy.RIPPLE, policy.GUIDED, 1 - policy.GUIDED) > trust
        spacing = jnp.where(trusted & others.any(), spacing, 0)
        blind, scales = policy.blindness(setup.dimension), policy.hop_scales(setup.dimension)
        hop = jnp.where(
            style < (1 - blind) * policy.NEAR_HOPS + blind * policy.NEAR_HOPS_WHEN_BLIND,
            basin_hopping.near_hop(setup, chain, spacing, scales, hopped, key + 1),
            basin_hopping.far_hop(setup, chain, anywhere, key + 1),
        )
        if setup.feasibility.fit:
            turn, phase = jnp.divmod(hopped, policy.HOPS_A_SWAP)
            swapped, possible = basin_hopping.swap_hop(setup, chain, turn)
            hop = jnp.where(possible & (phase == 0), swapped, hop)
        place = best_of(known.grade, held & ~known.settled)
        other = take(known.point, place)
        number = fresh + (setup.ranks.stream > 0)
        if self.multistart is not None:
            anywhere = starts.sobol(setup, stream, number)
        point = jnp.where(kind == HOP, hop, jnp.where(number == 0, 0.5, anywhere))
        # A step aside, or the trial would be a repeat.
        aside = other + policy.CONVERGED * (anywhere - other)
        polished = (kind == POLISH) & (indices(policy.MINIMA) == place)
        return jnp.where(kind == POLISH, aside, point), polished


def _candidates(
    schedule: Schedule, trials: Trial, kinds: jax.Array, spacing: jax.Array
) -> starts.Candidate:
    leap = jnp.sqrt(((trials.point - schedule.findings.chain.base.point[None]) ** 2).sum(1))
    radii = policy.FIRST_STEP * jnp.where(kinds == HOP, leap, spacing)
    longest = jnp.where(kinds == POLISH, policy.REFINING_STEP, policy.LONGEST_FIRST_STEP)
    kinds = jnp.where(trials.grade.index > FAILED, kinds, EMPTY)
    return starts.candidate(trials, jnp.minimum(radii, longest), kinds)


def _is_transformation(local: Any) -> bool:
    """Whether it is one of optax's, which is too slow to import just for asking."""
    optax = sys.modules.get("optax")
    return optax is not None and isinstance(local, optax.GradientTransformation)


def _check_transformation(transformation: Any) -> None:
    point = jnp.zeros(2)
    try:
        jax.eval_shape(lambda: transformation.update(point, transformation.init(point), point))
    except TypeError as error:
        raise ValueError(
            "local: the optax transformation must need only gradients and parameters, since "
            f"jaxglobal does the line search itself; use optax.lbfgs(linesearch=None). {error}"
        ) from None
