"""Non-uniform coverings: branch and bound on boxes, with a certificate."""

from jaxglobal.methods.covering.method import Covering

__all__ = ["Covering"]
