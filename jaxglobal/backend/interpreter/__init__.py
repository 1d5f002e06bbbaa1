"""Runs a jaxpr on the CPU without XLA, as a list of calls to kernels that suit every shape."""
