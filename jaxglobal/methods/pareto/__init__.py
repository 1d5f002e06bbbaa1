"""Several objectives, by min-max scalarisation over a spread of weights."""
