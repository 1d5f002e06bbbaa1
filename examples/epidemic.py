"""Calibrating a stochastic epidemic model: every run of it gives another curve of cases."""

import jax
import jax.numpy as jnp

import jaxglobal as jg

PEOPLE, DAYS = 5000, 50
BOUNDS = {"contact": (0.1, 1.0), "recovery": (0.05, 0.5), "reported": (0.1, 1.0)}
TRUTH = {"contact": 0.45, "recovery": 0.15, "reported": 0.6}


def events(key: jax.Array, people: jax.Array, chance: jax.Array) -> jax.Array:
    """A binomial count, in the normal approximation."""
    spread = jnp.sqrt(people * chance * (1 - chance))
    return jnp.clip(jnp.round(people * chance + spread * jax.random.normal(key)), 0, people)


def simulate(rates: dict, key: jax.Array) -> jax.Array:
    """The cases reported on each day of an SIR epidemic."""

    def day(state: tuple, key: jax.Array) -> tuple:
        (susceptible, infectious), keys = state, jax.random.split(key, 3)
        infected = events(keys[0], susceptible, -jnp.expm1(-rates["contact"] * infectious / PEOPLE))
        recovered = events(keys[1], infectious, -jnp.expm1(-rates["recovery"]))
        state = susceptible - infected, infectious + infected - recovered
        return state, events(keys[2], infected, rates["reported"])

    return jax.lax.scan(day, (PEOPLE - 20.0, 20.0), jax.random.split(key, DAYS))[1]


def misfit(rates: dict, key: jax.Array, observed: jax.Array) -> jax.Array:
    """Square roots give small and large counts a like weight."""
    return jnp.mean((jnp.sqrt(simulate(rates, key)) - jnp.sqrt(observed)) ** 2)


if __name__ == "__main__":
    observed = simulate(TRUTH, jax.random.key(0))
    result = jg.minimize(misfit, BOUNDS, args=(observed,), key=jax.random.key(1), max_trials=2000)
    for name, value in result.x.items():
        print(f"{name}: {value:.2f}, truly {TRUTH[name]}")
    print(f"mean misfit {result.fun:.3f} ± {result.fun_error:.3f}")
    print(f"the luckiest run had {result.trials.fun.min():.3f}")
