"""Adapters for SciPy, Optuna and evosax. Each needs the extra of the same name."""
