"""Test problems with known answers, as pytrees that work under `jit`, `grad` and `vmap`."""

from ._classics import (
    ackley,
    branin,
    eggholder,
    goldstein_price,
    griewank,
    hartmann,
    levy,
    rastrigin,
    rosenbrock,
    schwefel,
    shubert,
    six_hump_camel,
    styblinski_tang,
    zakharov,
)
from ._constrained import constrained
from ._genopt import genopt
from ._gkls import gkls, gkls_standard
from ._morse import morse
from ._problem import Problem, stack
from ._seeded import grishagin, hill, shekel
from ._split_cost import split_cost

__all__ = [
    "Problem",
    "ackley",
    "branin",
    "constrained",
    "eggholder",
    "genopt",
    "gkls",
    "gkls_standard",
    "goldstein_price",
    "griewank",
    "grishagin",
    "hartmann",
    "hill",
    "levy",
    "morse",
    "rastrigin",
    "rosenbrock",
    "schwefel",
    "shekel",
    "shubert",
    "six_hump_camel",
    "split_cost",
    "stack",
    "styblinski_tang",
    "zakharov",
]
