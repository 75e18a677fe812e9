"""Monte Carlo checks of the paper's four theorems, on your own function or points."""

from barycenter_jax.theory.descent import check_descent
from barycenter_jax.theory.interference import check_interference
from barycenter_jax.theory.noise import check_noise
from barycenter_jax.theory.sweeps import Sweep, sweep
from barycenter_jax.theory.variance import check_variance
from barycenter_jax.theory.verdict import Check, Verdict

__all__ = [
    "Check",
    "Sweep",
    "Verdict",
    "check_descent",
    "check_interference",
    "check_noise",
    "check_variance",
    "sweep",
]
