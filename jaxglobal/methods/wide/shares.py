"""How the slots of a batch are divided. The division is fixed, so every array has one shape."""

from typing import NamedTuple

import jax

from jaxglobal.engine.method import Setup
from jaxglobal.methods.hybrid.policy import sparseness
from jaxglobal.methods.local import evolution
from jaxglobal.methods.wide import policy, slopes
from jaxglobal.store.outcome import Trial


class Shares(NamedTuple):
    """The lanes' slots come first, then the population's, the children's and the probes'."""

    lanes: int  # Each runs one descent after another.
    width: int  # A lane's slots: its point and, without gradients, the neighbours for differences.
    population: int
    children: int  # Of recombination.
    probes: int  # Trials that change one variable of the record.
    explorers: int  # The first lanes may start all over the box,
    followers: int  # the next ones among the population, and the others near a minimum.

    @property
    def first_sample(self) -> int:
        return self.lanes * self.width

    @property
    def samples(self) -> slice:
        return slice(self.first_sample, self.first_sample + self.population)

    @property
    def offspring(self) -> slice:
        return slice(self.samples.stop, self.samples.stop + self.children)

    @property
    def following(self) -> slice:
        return slice(self.explorers, self.explorers + self.followers)

    def by_lane(self, trials: Trial) -> Trial:
        """[lanes, width] of a batch's trials."""
        shape = self.lanes, self.width
        return jax.tree.map(lambda a: a[: self.first_sample].reshape(shape + a.shape[1:]), trials)


def batch_sizes(setup: Setup, max_trials: int) -> tuple[int, int]:
    """The smallest batch, which has two lanes, and the one that makes the most of a budget."""
    n = setup.dimension
    fewest = policy.FEWEST_ROUNDS_IN_A_FIT if setup.feasibility.fit else policy.FEWEST_ROUNDS
    size = max(policy.BATCH * max_trials ** (1 / 3), max_trials / (policy.MOST_ROUNDS * (n + 4)))
    least = 2 * slopes.width(setup)
    return least, int(min(max(size, 2 * least), max_trials / (fewest * (n + 1))))


def divide(setup: Setup, recombines: bool) -> Shares:
    batch, width, fit = setup.batch_size, slopes.width(setup), setup.feasibility.fit
    children = min(int(policy.CHILDREN * batch), batch - width - evolution.usual(setup))
    children *= recombines and children >= policy.FEWEST_CHILDREN
    batch -= children

    def blend(shares: tuple[float, float]) -> float:
        return shares[0] + sparseness(setup.dimension) * (shares[1] - shares[0])

    least, probes = evolution.usual(setup), 0
    if fit:
        population = int(policy.POPULATION_IN_A_FIT * batch)
    elif setup.gradients:
        population = max(int(blend(policy.POPULATION) * batch), min(least, batch // 2))
        population *= setup.dimension <= policy.LEARNABLE
    else:
        share = int(policy.POPULATION_WITHOUT_GRADIENTS * batch)
        population = max(share, min(least, batch - width))
        probes = min(int(policy.PROBES * batch), batch - population - width)
    population *= population >= least
    lanes = (batch - population - probes) // width
    probes = batch - population - lanes * width
    explorers = int(blend(policy.EXPLORERS) * lanes)
    followers = round(blend(policy.FOLLOWERS) * lanes) if population else 0
    return Shares(lanes, width, population, children, probes, explorers, followers)
