"""A custom method for `scipy.optimize.minimize`."""

import collections
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from barycenter_jax.base import checks
from barycenter_jax.base.extras import needs_extra
from barycenter_jax.drivers.blackbox import minimize_blackbox
from barycenter_jax.methods.adaptive import adaptive
from barycenter_jax.search.result import Result
from barycenter_jax.status import Status

with needs_extra("scipy"):
    from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

__all__ = ["barycenter_method"]

_DEFAULT_TOL = 1e-8


def barycenter_method(
    fun: Callable[..., Any],
    x0: np.ndarray,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxfev: int | None = None,
    maxiter: int | None = None,
    sigma: Any = None,
    seed: Any = 0,
    disp: bool = False,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    **unknown: Any,
) -> OptimizeResult:
    """`adaptive(surrogate=True)`, for `minimize(fun, x0, method=barycenter_method)`.

    >>> from scipy.optimize import minimize, rosen
    >>> minimize(rosen, [-1.2, 1], method=barycenter_method, tol=1e-10).x.round(3)
    array([1., 1.])

    The search has converged once its latest 10 + d values lie within `tol` of the best.
    Given a `tol`, it stops there. Without one it notes convergence at 1e-8, and goes on
    to restart while `maxfev` lasts. `success` says whether it converged. An iteration is
    one evaluation. `sigma` and `seed` go in `options`; derivatives are ignored.
    """
    if constraints is not None and (
        not isinstance(constraints, list | tuple) or constraints
    ):
        raise ValueError(
            "barycenter_method cannot honour constraints, only bounds. Add a penalty to "
            "fun, or return NaN where a point is infeasible."
        )
    if unknown:
        warnings.warn(
            f"Unknown options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3
        )
    if tol is not None:
        checks.check_number("tol", tol, checks.Range("at least 0", lambda x: x >= 0))
    limits = [limit for limit in (maxfev, maxiter) if limit is not None]
    latest: collections.deque[Any] = collections.deque(maxlen=10 + np.size(x0))
    converged = interrupted = False
    iterations = 0

    def watched(x: np.ndarray, *args: Any) -> Any:
        latest.append(fun(x, *args))
        return latest[-1]

    def after_iteration(so_far: Result) -> bool:
        nonlocal converged, interrupted, iterations
        iterations += 1
        if len(latest) == latest.maxlen and np.isfinite(so_far.fun):
            highest = np.max([np.ravel(value)[0] for value in latest])
            converged |= highest - so_far.fun <= (_DEFAULT_TOL if tol is None else tol)
        try:
            _call_back(callback, so_far)
        except StopIteration:
            interrupted = True
        return interrupted or (converged and tol is not None)

    result = minimize_blackbox(
        watched,
        np.asarray(x0, float),
        method=adaptive(sigma=sigma, surrogate=True),
        key=seed,
        args=args,
        bounds=_as_pair(bounds, np.size(x0)),
        max_evals=min(limits, default=None),
        callback=after_iteration,
    )
    success = bool(result.success) and not interrupted
    success &= bool(converged) or result.status == Status.CONVERGED
    message = "The search converged." if success else result.message
    if disp:
        print(message)
    return OptimizeResult(
        x=result.x,
        fun=float(result.fun),
        estimate=result.estimate,
        nfev=int(result.nfev),
        nit=iterations,
        success=success,
        status=0 if success else int(result.status),
        message=message,
    )


def _call_back(callback: Callable[..., Any] | None, so_far: Result) -> None:
    if callback is None:
        return
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:  # some built-in functions have no signature
        names = set()
    if names == {"intermediate_result"}:
        callback(intermediate_result=OptimizeResult(x=so_far.x, fun=float(so_far.fun)))
    else:
        callback(so_far.x)


def _as_pair(bounds: Any, dimension: int) -> Any:
    if bounds is None or isinstance(bounds, Bounds):
        return bounds and (bounds.lb, bounds.ub)
    if len(bounds) not in (1, dimension) or any(np.size(pair) != 2 for pair in bounds):
        raise ValueError(
            f"bounds must hold {dimension} (min, max) pairs, got {bounds!r}."
        )
    lower = [-np.inf if low is None else low for low, _ in bounds]
    upper = [np.inf if high is None else high for _, high in bounds]
    return np.array(lower, float), np.array(upper, float)
