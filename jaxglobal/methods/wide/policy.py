"""The wide search's constants, each with its reason. Lengths are in the unit cube.

They were chosen on the families of `benchmarks/tasks.py`, on classics in 2 to 10 variables and on
five kinds of fit. A pair is for few variables, and for so many that the curve is of no use.
"""

# The default batch.

BATCH = 1.4  # Times the cube root of the budget, so that rounds grow faster than the batch.
FEWEST_ROUNDS = 15  # For each variable, and one more: enough for a few hard descents in a row.
FEWEST_ROUNDS_IN_A_FIT = 4  # Its descents see the curvature at once.
MOST_ROUNDS = 100  # For each variable, and four more. Beyond that a larger population pays more.

# The shares of a batch.

POPULATION = 0.15, 0.55  # With few variables, descents find most minima sooner.
POPULATION_IN_A_FIT = 0.1
POPULATION_WITHOUT_GRADIENTS, PROBES = 0.38, 0.15  # A step of a descent then takes N + 2 trials.
CHILDREN, FEWEST_CHILDREN = 0.5, 12  # Recombination's share comes first, if it takes part.
LEARNABLE = 50  # Beyond this N a covariance takes too long to learn, if there are gradients.
EXPLORERS = 0.8, 0.6  # The share of the lanes that may start anywhere,
EXPLORING = 0.2  # and how often they do after a descent that ended at an unknown minimum.
FOLLOWERS = 0.1, 0.15  # The share that start among the population,
FOLLOWING = 0.6  # at most this share of the way from its mean to a sample.
MANY_EXPLORERS = 32  # Fewer make too few starts for a curve to guide them.

# Descents.

FIRST_STEP = 0.1  # From a start anywhere. A hop's is a share of the hop,
LEAST_STEP = 1e-4  # but no less than this.
FEASIBLE_SHARE = 0.1  # If more of the random starts are feasible, the others are drawn again,
PERSISTENT = 4  # except in one lane of so many.
MINIMA = 16  # The best so many are kept.
NEAR = 0.02  # A descent is dropped within this share of its first step of one of them.

# The population.

CENTRES = 0.4  # A run begins in this middle share of each axis.
HANDOVER = 0.012  # Below this mean σ it has nothing to add to a descent that converges.
