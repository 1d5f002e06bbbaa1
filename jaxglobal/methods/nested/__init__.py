"""The block nested scheme: a search over one block of variables, whose trials are searches."""

from jaxglobal.methods.nested.method import Nested

__all__ = ["Nested"]
