"""Theorem 1: the mean step descends the averaged gradient. It is exact."""

from collections.abc import Callable

from jax.sharding import Mesh
from jax.typing import ArrayLike

from barycenter_jax.base import checks, lanes
from barycenter_jax.base.pytrees import PyTree, pytree
from barycenter_jax.base.types import Array, Key, Objective
from barycenter_jax.theory import engine
from barycenter_jax.theory.step import ClassicStep, Terms
from barycenter_jax.theory.verdict import Check, Sides, judge, support


def mean_step(terms: Terms) -> Array:
    """E[step] is the mean of F zbar - nu Sigma F (1 - F) grad f."""
    f = terms.share
    pull = lanes.small_product(terms.covariance, terms.gradient)
    return f * terms.drift - terms.nu * f * (1 - f) * pull


def check_descent(
    fun: Objective,
    x: PyTree,
    *,
    key: Key = 0,
    samples: int = 1_000_000,
    nu: ArrayLike = 1.0,
    sigma: PyTree = None,
    covariance: ArrayLike | None = None,
    mass: ArrayLike | None = None,
    drift: PyTree = 0.0,
    formula: Callable[[Terms], Array] = mean_step,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Check:
    """Compares the mean step of `classic` from `x` with theorem 1, on the same draws.

    >>> check_descent(lambda x: (x**4).sum(), [1.0, -0.5], sigma=0.3).message
    'agrees'

    Args:
      fun: A JAX function of a point like `x`. It may have kinks, but no jumps.
      x: The estimate before the step. Results are over its flattened coordinates.
      key: An int or a JAX key.
      samples: The number of steps drawn.
      nu: Real and positive.
      sigma: As for `classic`.
      covariance: As for `classic`.
      mass: The mass m before the step. The default is exp(-nu f(x)).
      drift: The curiosity's mean zbar, which momentum gives it.
      formula: Another prediction to put to the test. It maps one draw's `share` (F),
        `gradient`, `hessian`, `nu`, `covariance` and `drift`, given as attributes, to
        the quantity whose mean is predicted.
      progress: Show a bar on standard error.
      mesh: Split the samples over these devices.

    Returns:
      A `Check` of the mean step.
    """
    checks.check_number("nu", nu, checks.POSITIVE)
    search = ClassicStep.of(fun, x, formula, nu, sigma, covariance, mass, drift)
    run = engine.Sampling.of(key, samples, len(search.x), progress, mesh)
    found = engine.measure(_Descent(search), run)
    return judge(
        found, exact=True, rounding=search.rounding(), smooth=search.is_smooth(order=1)
    )


@pytree
class _Descent:
    search: ClassicStep

    def sampler(self) -> engine.Sampler:
        def sample(stream: Array, step: Array) -> tuple[Array, ...]:
            move, predicted, weight = self.search.step(stream, step)
            return move, move - predicted, weight

        return sample

    def conclude(self, found: engine.Moments) -> Sides:
        measured, difference, weight = found.mean
        weighty = support(found.samples, weight, found.variance[2])
        error = found.standard_error()[1]
        return Sides(measured, measured - difference, error, weighty)
