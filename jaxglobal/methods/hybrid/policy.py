"""The default's constants, each with its reason. Lengths are in the unit cube.

They were chosen on GKLS, BBOB, the GENOPT-style classes and Morse clusters together. Those of a
single stage's own rule stand in that stage's file.
"""

# A model places every trial of a budget up to this, and one fewer for each trial beyond it. Its
# trials cost ten times the arithmetic, and by then are no better than those of the stages.
MODELLED = 300

# The curve.

RELIABILITY = 3.0  # r at first. It is low since it grows, and the descents finish what it finds.
# After n trials, r - 1 has grown by n^(this / N): half as fast as the trials' spacing shrinks.
RELIABILITY_GROWTH = 0.5
CELL_BITS = 24  # The descents supply the digits, so 2^24 cells are enough,
FEW_VARIABLES, FINE_DENSITY, COARSE_DENSITY = 6, 10, 5  # with 2^10 on an axis, or 2^5 beyond N = 6.
OUTLIER = 3.0  # In the mean of its values, each is clipped to so many deviations.
KNEE = 0.5  # It sees values on a logarithmic scale from so many deviations above the mean,
SPARSE = 4  # and one more for each variable fewer than this, where trials soon fill the box.
# Between these N, the curve's trials become too sparse to show where the basins are.
LOW_DIMENSION, HIGH_DIMENSION = 5, 10

# Where descents start.

VICINITY = 3.0  # A trial starts one if it is the best of about so many around it,
VICINITY_WITH_GRADIENTS = 0.5  # or of fewer where descents are cheap.
QUEUE = 8  # Starts that wait. Any more would be out of date by their turn.
MOST_DESCENTS = 8  # Side by side. One begins in each round, and lasts about as many.
FIRST_STEP = 0.3  # Of the distance between trials, or of the hop: it stays in the start's basin.
LONGEST_FIRST_STEP = 0.2  # For the first trials, which are far apart.
FIRST_STEP_FROM_A_GUESS = 0.05  # The same where there is no box: about half a spread.
REFINING_STEP = 0.02  # From a point that is near a minimum already.

# Basin hopping. Its base is the minimum that hops start from.

NEAR_HOPS = 0.9  # The share of hops that look for a neighbouring minimum, and not a distant one.
NEAR_HOPS_IN_HIGH_DIMENSION = 0.5  # There the curve cannot find the distant ones.
HOPS_A_RESTART = (
    7  # One start in eight is random. After repeated failures its end becomes the base.
)
HOPS_FROM_A_GUESS = 2  # The same without a box. Among a network's weights, hops stay in a funnel.
HOPS_A_SWAP = 3  # In a fit, so that a dozen pairs of variables are exchanged before a restart.
HOPS_A_MIXED_HOP = 2  # With many variables, once the table of minima is full.
REDRAWS = 0.95  # The share of a fit's starts that are redraws. Most of them take one trial:
PROSPECT = 0.85  # a descent follows if a Gauss–Newton step promises this share of the base's value.
HOP_LENGTHS = 0.1, 1e-4  # The range of a near hop's length, until a neighbouring minimum is known.
HOP_LENGTHS_IN_HIGH_DIMENSION = 0.2, 0.03  # On each axis: far enough to reach the next basin.
CLOSE_MINIMA = 0.05  # The curve would take long to tell minima apart that are closer than this.
# The share of near hops that are about as long as the distance to the nearest minimum, if that is
# below CLOSE_MINIMA. Otherwise the share is 1 - GUIDED.
GUIDED = 0.85
NEIGHBOURS = 0.7  # Only this share of the minima counts, so that a duplicate does not set the step.

# When a descent is dropped, because it leads to a minimum that is known and no worse.

MINIMA = 32  # The best so many are kept.
NEAR, NEAREST = 0.5, 0.05  # It is within this share of its first step of one, and within this.
BOWL_TOLERANCE = 0.4  # Divided by 4 + the number of minima, since each is a chance of a false fit.
LEVELS_AN_OCTAVE, LEVELS = 3, 24  # A bowl's degree is kept for so many heights, modulo LEVELS,
LEVELS_REACHED = 4.0  # and one observation affects so many of them on either side.

# What counts as a minimum.

SAME = 1e-3  # Two descents that end closer than this have found one minimum,
SAME_STEP = 0.05  # unless they end farther apart than this share of the descent's first step.
CONVERGED = 1e-6  # A descent whose next step would be shorter than this has converged.

# The separable stage and the evolution strategy, which start from the record.

WINDOWS, NARROWING = 3, 0.3  # Whole axes first, then narrower windows, which show closer minima.
BROAD_SPREAD = 0.2  # σ that sees the trend of the whole box, as in Hansen's restarts.
BROAD_RUNS = 2  # So many runs use it for each one that stays near the record,
EFFORTS = 4  # with a population that doubles, and starts over after so many sizes.
POLISH_DISCOVERY_RATE = 0.5  # Above it the record will soon change, so polishing it can wait.
LEARNABLE = 30  # Beyond this N, learning a covariance, which takes N² trials, helps less and less.

# The phases of a long search. With gradients or residuals, descents and hops do more instead.

RECOMBINATION_BUDGET = 1000  # They need more than so many trials for each variable.
# The other stages solve most problems within the first share of the budget, and recombination ends
# by the second, so that its record can be polished.
PHASES = 0.1, 0.85
FAVOURED_SHARE = 0.82  # Of the trials, for the stage whose phase it is.
RUGGED_DISCOVERY_RATE = 0.15  # Below this, descents have few minima left to find.
HANDOVER = 0.03  # The evolution strategy has chosen its basin once σ is below this on every axis.
SHORTEST_RUN = 0.04  # No population begins with less than this share of the budget left to it.
FINISHING_STEP = 0.01  # σ of that polishing, whose population is doubled.
POLISHED = 1e-3  # Below this σ it gains little, and recombination has another turn.

# The budget.

TRIALS_A_CURVE_POINT = 64  # In an elastic batch the curve takes one point for so many of its own.
LOCAL_SHARE = 0.85  # All stages together get no more, so the curve never stops.
LOCAL_SHARE_IN_HIGH_DIMENSION = 0.95  # Without gradients, they need all that they can get.
MEMORY = 10  # The discovery rate and the hops' success rate are averages over so many descents.
RUGGEDNESS = 4  # The power of the discovery rate that counts, as the first few minima are all new.
LEADING = 12.0  # The least weight of a run that is improving the record.
MOST_ALLOWANCE = 20  # In trials for each variable: about one descent.
# An allowance starts below zero, so that an easy problem is solved before the stage begins.
DELAY, HOPPING_DELAY = 2, 20  # In trials of its own for each variable.
POLISHING, POLISHING_DELAY = 0.16, 32  # Minima other than the record get this share, over N.
HOP_SUCCESS_RATE = (
    0.35  # Where minima lie close together, at least this share of hops find another.
)
FIRST_HOP_SUCCESS_RATE = 0.07  # Enough for a dozen hops, after about 100 trials a variable.

# A stage's weight is its floor, plus a part for each sign that it is needed. The columns are
# descents, the separable stage, evolution and basin hopping.
FLOOR = 1.0, 0.01, 0.02, 0.01
IF_RUGGED = 0.0, 6.0, 5.0, 3.0  # Descents keep finding new minima: too many to visit them all.
IF_HOPS_SUCCEED = 0.0, 0.0, 0.0, 9.0
IF_HIGH_DIMENSION = 0.0, 0.3, 0.2, 4.0  # With gradients, a hop's descent is cheap.
IF_HIGH_DIMENSION_WITHOUT_GRADIENTS = 0.0, 2.5, 7.0, 0.2  # It costs N times as much.
IF_SMOOTH = 10.0, 0.0, 0.0, 10.0  # There too, a descent from anywhere gets down to the record,
IF_ROUGH = 0.0, 2.0, 8.0, 0.0  # or none does.
SHORTFALL = 0.08  # It may end this share of the way above it. At twice that the function is rough.


def sparseness(dimension: int) -> float:
    """From 0, where the curve's trials show every basin, to 1, where they show none."""
    return min(max(dimension - LOW_DIMENSION, 0) / (HIGH_DIMENSION - LOW_DIMENSION), 1)


def hop_scales(dimension: int) -> tuple[float, float]:
    sparse = sparseness(dimension)
    pairs = zip(HOP_LENGTHS, HOP_LENGTHS_IN_HIGH_DIMENSION, strict=True)
    longest, shortest = (a ** (1 - sparse) * (b * dimension**0.5) ** sparse for a, b in pairs)
    return longest, shortest
