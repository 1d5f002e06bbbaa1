"""A sampler for Optuna."""

from importlib.util import find_spec

if find_spec("optuna") is None:
    raise ImportError("GlobalSampler needs Optuna: pip install 'jaxglobal[optuna]'")

from jaxglobal.integrations.optuna._sampler import GlobalSampler

__all__ = ["GlobalSampler"]
