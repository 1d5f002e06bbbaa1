"""Minimise the eggholder function, which has dozens of deep valleys, with no options at all."""

import jaxglobal as jg
from jaxglobal import problems

problem = problems.eggholder()
result = jg.minimize(problem, problem.bounds)
print(result)
print(f"found {result.fun:.4f} at {result.x}")
print(f"known {problem.minimum:.4f} at {problem.minimizer}")
