"""The default method: the global search, with local stages that share its budget."""

from jaxglobal.methods.hybrid.method import Hybrid

__all__ = ["Hybrid"]
