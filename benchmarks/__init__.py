"""Comparisons of jaxglobal with other global optimisers."""
