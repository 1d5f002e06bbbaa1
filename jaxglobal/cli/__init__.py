"""The `jaxglobal` command."""

from jaxglobal.cli._main import main

__all__ = ["main"]
