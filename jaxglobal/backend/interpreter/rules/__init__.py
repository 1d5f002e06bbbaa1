"""JAX's primitives in the assembler's terms.

A rule takes the assembler, an equation and its operands, and returns a view or a list of them.
"""
