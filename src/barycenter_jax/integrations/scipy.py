"""A custom method for `scipy.optimize.minimize`."""

import collections
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from barycenter_jax.base import checks
from barycenter_jax.base.checks import needs_extra
from barycenter_jax.drivers.blackbox import minimize_blackbox
from barycenter_jax.integrations.scipy_forms import Constraints, as_box, as_seed
from barycenter_jax.methods.adaptive import adaptive
from barycenter_jax.problem.returns import as_value
from barycenter_jax.search.options import MOST_EVALS
from barycenter_jax.search.result import Result
from barycenter_jax.status import Status

with needs_extra("scipy"):
    from scipy.optimize import OptimizeResult, OptimizeWarning

__all__ = ["barycenter_method"]

# What SciPy's own methods call the same things.
_BUDGETS = "maxfev", "maxfun", "maxiter"
_VALUE_TOLERANCES, _POINT_TOLERANCES = ("fatol", "ftol"), ("xatol", "xtol")
_CONSTRAINT_TOLERANCES = "ctol", "catol", "feasibility_tol"
_EQUALITY_TOL = 1e-6  # that of SLSQP
_FINEST_POINTS = 1e-7  # Near a minimum, values cannot tell closer points apart.
_MOVES = 2
_NOT_NEGATIVE = checks.Range("at least 0", lambda x: x >= 0)


def barycenter_method(
    fun: Callable[..., Any],
    x0: np.ndarray,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    integrality: Any = None,
    sigma: Any = None,
    noisy: bool | None = None,
    seed: Any = 0,
    disp: bool = False,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    **options: Any,
) -> OptimizeResult:
    """`adaptive(surrogate=True)`, for `minimize(fun, x0, method=barycenter_method)`.

    >>> from scipy.optimize import minimize, rosen
    >>> minimize(rosen, [-1.2, 1], method=barycenter_method, tol=1e-10).x.round(3)
    array([1., 1.])

    Given a tolerance, it stops at the first minimum, once its latest points and their
    values both lie that close. Without one it restarts while `maxfev` lasts, or, with no
    `maxfev`, until the restarts keep returning to one minimum. `success`
    says that it converged at a feasible point. An iteration is one evaluation.

    The options are `maxfev`, `maxiter`, `xatol`, `fatol` and `catol` under any of SciPy's
    names for them, `integrality`, `sigma`, `noisy`, `seed` or `rng`, and `disp`. Derivatives
    and a constraint's `keep_feasible` are ignored, with SciPy's usual warnings.

    Returns:
      SciPy's `OptimizeResult`, with the final barycenter as `estimate` too. Under noise,
      `x`, `fun` and `fun_std` are those of a `Result`, and `success` is false.
    """
    budget = _least(options, _BUDGETS)
    ftol, xtol = (
        _least(options, names, tol) for names in (_VALUE_TOLERANCES, _POINT_TOLERANCES)
    )
    ctol = _least(options, _CONSTRAINT_TOLERANCES) or _EQUALITY_TOL
    seed = as_seed(options.pop("rng", seed))
    if options:
        message = f"Unknown solver options: {', '.join(options)}"
        warnings.warn(message, OptimizeWarning, stacklevel=3)

    x0 = np.asarray(x0, float)
    box, limits = as_box(bounds, x0.size), Constraints.of(constraints)
    for name, derivative in {"jac": jac, "hess": hess, "hessp": hessp}.items():
        if derivative is not None and derivative is not False:
            kind = "gradient" if name == "jac" else "Hessian"
            message = f"Method barycenter does not use {kind} information ({name})."
            warnings.warn(message, RuntimeWarning, stacklevel=3)
    if any(part.keep_feasible for part in limits.parts):
        message = "Constraint option `keep_feasible` is ignored by this method."
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    if box is not None and np.all(box[0] <= box[1]) and np.any(np.clip(x0, *box) != x0):
        message = "Initial guess is not within the specified bounds."
        warnings.warn(message, OptimizeWarning, stacklevel=3)
        x0 = np.clip(x0, *box)
    monitor = _Monitor(x0, ftol, xtol, callback)

    def evaluate(x: np.ndarray) -> Any:
        value = float(as_value("fun", fun(x.copy(), *args), np))
        monitor.note(x, value)
        return (value, *limits(x)) if limits.parts else value

    restarts = {"restarts": 0} if monitor.has_tolerance else {}
    result = minimize_blackbox(
        evaluate,
        x0,
        method=adaptive(sigma=sigma, surrogate=True, noisy=noisy, **restarts),
        key=seed,
        bounds=box,
        max_evals=None if budget is None else int(np.clip(budget, 1, MOST_EVALS)),
        callback=monitor.after_iteration,
        constraints=bool(limits.parts),
        equalities=bool(limits.parts),
        equality_tol=ctol,
        integers=None if integrality is None else np.asarray(integrality, bool),
    )
    success = bool(result.converged or monitor.is_close) and not monitor.is_interrupted
    message = "The search converged." if success else _failure(result)
    if disp:
        print(f"{message}\n  Value: {result.fun:g}\n  Evaluations: {result.nfev}")
    return OptimizeResult(
        x=result.x,
        fun=float(result.fun),
        fun_std=float(result.fun_std),
        estimate=result.estimate,
        nfev=int(result.nfev),
        nit=monitor.iterations,
        success=success,
        status=0 if success else int(result.status),
        message=message,
        **({"maxcv": limits.violation(result.x)} if limits.parts else {}),
    )


def _least(options: dict[str, Any], names: tuple[str, ...], default: Any = None) -> Any:
    """Takes an option out under all of its names."""
    given = {name: options.pop(name, None) for name in names}
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in (given or {"tol": default or 0}).items():
        checks.check_number(name, value, _NOT_NEGATIVE)
    return min(given.values(), default=default)


def _failure(result: Result) -> str:
    if result.fun_std > 0:
        return "The values are noisy. x is the estimate, and fun the mean of new values there."
    if result.status == Status.CONVERGED:
        return "The search ended without settling at x. Give no tolerance, so that it restarts."
    return str(result.message)


class _Monitor:
    """Calls the user back, and tells when the latest evaluations lie within the tolerances.

    A tolerance is absolute, as in SciPy, but relative where values or points are under 1.
    """

    def __init__(self, x0: np.ndarray, ftol: Any, xtol: Any, callback: Any) -> None:
        self.has_tolerance = ftol is not None or xtol is not None
        self.ftol = xtol if ftol is None else ftol
        self.xtol = max((ftol if xtol is None else xtol) or 0, _FINEST_POINTS)
        self.x0, self.callback, self.first = x0, callback, np.nan
        self.latest: collections.deque[Any] = collections.deque(maxlen=10 + 2 * x0.size)
        # Points also lie close while scales are measured, so the last moves must be short too.
        self.stops = collections.deque([x0], maxlen=_MOVES + 1)
        self.is_close = self.is_interrupted = False
        self.iterations = 0

    def note(self, x: np.ndarray, value: float) -> None:
        if np.isfinite(value):
            self.first = self.first if self.latest else value
            self.latest.append(np.append(value, x))

    def after_iteration(self, so_far: Result) -> bool:
        """Calls the user back, and says whether the search should stop."""
        self.iterations += 1
        if (so_far.estimate != self.stops[-1]).any():
            self.stops.append(so_far.estimate)
        if self.has_tolerance and len(self.latest) == self.latest.maxlen:
            best = np.append(so_far.fun, so_far.x)
            apart = np.abs(np.array(self.latest) - best).max(axis=0)
            apart[1:] = np.maximum(apart[1:], np.ptp(self.stops, axis=0))
            sizes = np.append(
                abs(self.first - float(so_far.fun)), abs(so_far.x) + abs(self.x0)
            )
            allowed = np.append(self.ftol, np.full(self.x0.size, self.xtol))
            within = np.all(apart <= allowed * np.minimum(sizes, 1))
            # Values that tie at different points may be counts, which agree by chance.
            latest = np.unique(self.latest, axis=0)
            has_ties = len(np.unique(latest[:, 0])) < len(latest) / 2
            is_exact = so_far.fun_std == 0 and not has_ties
            self.is_close = bool(
                within and sizes[0] > 0 and so_far.violation == 0 and is_exact
            )
        try:
            _call_back(self.callback, so_far)
        except StopIteration:
            self.is_interrupted = True
        return self.is_interrupted or self.is_close


def _call_back(callback: Callable[..., Any] | None, so_far: Result) -> None:
    """Calls the user's callback in whichever of SciPy's two forms it has."""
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
