"""The default's policy for small budgets: a surrogate model places every trial."""

from jaxglobal.methods.frugal.method import Frugal, suits

__all__ = ["Frugal", "suits"]
