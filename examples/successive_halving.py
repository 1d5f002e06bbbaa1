"""Train many networks at once under `vmap`, and drop the poor ones early.

Each round trains nine configurations for a few steps, the best three for longer, and the best of
those to the end. The sampler learns from all nine, and proposes the next round's.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optuna
from sklearn.datasets import load_digits

from jaxglobal.integrations.optuna import GlobalSampler

STAGE, BATCH, WIDTH = 5, 32, 32  # Steps between two scores; images in a step; the widest layer.
RUNGS = (9, 2), (3, 6), (1, 12)  # So many configurations are trained up to so many stages.


def load() -> tuple[jax.Array, ...]:
    images, labels = load_digits(return_X_y=True)
    images = images / 16 - 0.5
    return tuple(map(jnp.asarray, (images[:1280], labels[:1280], images[1280:], labels[1280:])))


def suggest(trial: optuna.Trial) -> dict[str, float]:
    return {
        "learning_rate": trial.suggest_float("learning_rate", 1e-4, 1.0, log=True),
        "weight_decay": trial.suggest_float("weight_decay", 1e-4, 10.0, log=True),
        "init_scale": trial.suggest_float("init_scale", 0.01, 10.0, log=True),
        "momentum": trial.suggest_float("momentum", 0.0, 0.99),
        "units": trial.suggest_int("units", 4, WIDTH),
    }


def optimiser(config: dict) -> optax.GradientTransformation:
    return optax.adamw(
        config["learning_rate"], b1=config["momentum"], weight_decay=config["weight_decay"]
    )


def start(config: dict) -> tuple:
    weights = [
        config["init_scale"] * jax.random.normal(jax.random.key(seed), shape) / shape[0] ** 0.5
        for seed, shape in enumerate([(64, WIDTH), (WIDTH, 10)])
    ]
    return weights, optimiser(config).init(weights)


def train(config: dict, model: tuple, stage: jax.Array, data: tuple) -> tuple[tuple, jax.Array]:
    """The model after one more stage, and its loss on unseen images."""
    train_x, train_y, valid_x, valid_y = data
    # All networks of a batch need one shape, so a narrower layer is a masked one.
    alive = jnp.arange(WIDTH) < config["units"]

    def loss(weights: list[jax.Array], x: jax.Array, y: jax.Array) -> jax.Array:
        logits = (jax.nn.relu(x @ weights[0]) * alive[None]) @ weights[1]
        return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()

    def step(model: tuple, rows: jax.Array) -> tuple[tuple, None]:
        weights, state = model
        gradients = jax.grad(loss)(weights, train_x[rows], train_y[rows])
        updates, state = optimiser(config).update(gradients, state, weights)
        return (optax.apply_updates(weights, updates), state), None

    batches = jax.random.randint(jax.random.key(2 + stage), (STAGE, BATCH), 0, len(train_x))
    model, _ = jax.lax.scan(step, model, batches)
    return model, loss(model[0], valid_x, valid_y)


start_all = jax.jit(jax.vmap(start))
train_all = jax.jit(jax.vmap(train, (0, 0, None, None)))


@jax.jit
def keep(batch: tuple, places: jax.Array) -> tuple:
    return jax.tree.map(lambda array: array[places], batch)


def one_round(study: optuna.Study, data: tuple) -> None:
    trials = [study.ask() for _ in range(RUNGS[0][0])]
    suggested = [suggest(trial) for trial in trials]
    configs = {name: np.float32([each[name] for each in suggested]) for name in suggested[0]}
    models, done, losses = start_all(configs), 0, np.zeros(len(trials))
    for count, stages in RUNGS:
        ranking = np.argsort(losses)  # NaN comes last.
        for place in ranking[count:]:
            study.tell(trials[place], state=optuna.trial.TrialState.PRUNED)
        trials = [trials[place] for place in ranking[:count]]
        configs, models = keep((configs, models), ranking[:count])
        for stage in range(done, stages):
            models, scores = train_all(configs, models, stage, data)
            losses = np.asarray(scores)
            for trial, loss in zip(trials, losses, strict=True):
                trial.report(loss, stage + 1)
        done = stages
    for trial, loss in zip(trials, losses, strict=True):
        study.tell(trial, loss)


if __name__ == "__main__":
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study, data = optuna.create_study(sampler=GlobalSampler()), load()
    for _ in range(4):
        one_round(study, data)
    print(f"validation loss {study.best_value:.3f} among {len(study.trials)} configurations")
    print(study.best_params)
