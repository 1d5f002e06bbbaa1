"""jaxglobal inside other libraries: `integrations.optuna` and `integrations.sklearn`."""
