"""Where an approximate theorem holds, and how fast its error falls."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from barycenter_jax.base import checks
from barycenter_jax.theory.verdict import Check, Verdict

# Larger errors are no longer in the regime where one power of the parameter rules.
_LARGEST_FITTED = 0.25


class Sweep(NamedTuple):
    """A check over a range of its small parameter.

    Attributes:
      parameters: In rising order.
      checks: One `Check`, with a leading axis for the parameters.
      order: The slope of log(relative error) against log(parameter), where the error is
        resolved and under 25%. NaN with fewer than two such parameters.
      holds: The least and the greatest parameter of the first unbroken stretch in which
        the error is surely under 5%. NaN if there is none.
    """

    parameters: np.ndarray
    checks: Check
    order: float
    holds: tuple[float, float]


def sweep(
    check: Callable[[float], Check], parameters: ArrayLike | Sequence[float]
) -> Sweep:
    """Runs `check(parameter)` for each positive parameter, and fits its error.

    >>> from barycenter_jax.theory import check_noise
    >>> check = lambda noise: check_noise([[0.0], [1.0]], [0.0, 1.0], noise=noise)
    >>> round(float(sweep(check, [0.2, 0.3, 0.45]).order))
    2

    Args:
      check: From a parameter to a `Check`.
      parameters: Those to try.

    Returns:
      A `Sweep`.
    """
    grid = np.sort(np.ravel(np.asarray(parameters, float)))
    checks.check_size("The number of parameters", len(grid))
    checks.check_values("parameters", grid, checks.POSITIVE)
    found = jax.tree.map(lambda *x: np.stack(x), *map(check, grid.tolist()))
    error, margin, code = map(
        np.asarray, (found.relative_error, found.margin, found.code)
    )

    fitted = (
        (error > margin) & (error < _LARGEST_FITTED) & (code <= Verdict.TOO_FEW_SAMPLES)
    )
    order = np.nan
    if fitted.sum() >= 2:
        order = np.polyfit(np.log(grid[fitted]), np.log(error[fitted]), 1)[0]

    agrees = code == Verdict.AGREES
    holds = (np.nan, np.nan)
    if agrees.any():
        first = agrees.argmax()
        last = first + np.append(agrees[first:], False).argmin() - 1
        holds = float(grid[first]), float(grid[last])
    return Sweep(grid, found, float(order), holds)
