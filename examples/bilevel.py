"""Train a parameter with optax through a global inner solve.

A particle rests in the deepest well of a rippled potential, tilted by an applied force. From the
resting places seen under several forces, recover the stiffness of the spring that holds it.
"""

import jax
import jax.numpy as jnp
import optax

import jaxglobal as jg

FORCES = jnp.array([-3.0, -1.4, 1.6, 3.1])
TRUE_STIFFNESS = 1.5


def potential(x: jax.Array, stiffness: jax.Array, force: jax.Array) -> jax.Array:
    return stiffness * x[0] ** 2 / 2 - force * x[0] - 0.3 * jnp.cos(6 * x[0])


def resting_places(stiffness: jax.Array) -> jax.Array:
    def rest(force: jax.Array) -> jax.Array:
        method = jg.GlobalSearch()
        return jg.minimize(potential, [(-4, 4)], args=(stiffness, force), method=method).x[0]

    return jax.vmap(rest)(FORCES)


observed = jax.jit(resting_places)(TRUE_STIFFNESS)
optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 150))


@jax.jit
def step(stiffness: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
    gradient = jax.grad(lambda k: jnp.mean((resting_places(k) - observed) ** 2))(stiffness)
    update, state = optimiser.update(gradient, state)
    return stiffness + update, state


stiffness = jnp.float32(0.9)
state = optimiser.init(stiffness)
for _ in range(150):
    stiffness, state = step(stiffness, state)
print(f"fitted stiffness {stiffness:.3f}, true {TRUE_STIFFNESS}")
assert abs(stiffness - TRUE_STIFFNESS) < 0.02
