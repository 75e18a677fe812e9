"""What a driver returns."""

import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from barycenter_jax.base import labels, xp
from barycenter_jax.base.checks import is_traced, needs_extra
from barycenter_jax.base.leaves import is_array
from barycenter_jax.base.pytrees import PyTree, pytree, replace
from barycenter_jax.base.types import Array
from barycenter_jax.methods.errors.bars import Errors, Reason
from barycenter_jax.problem.space import Space
from barycenter_jax.search import parameters
from barycenter_jax.status import Status, message_at_minimum

if TYPE_CHECKING:
    import pandas


_LINE = 200  # the most characters in one row of a printed result


@pytree
class History:
    """One row for each of `max_evals` evaluations. Rows from `nfev` on are NaN.

    >>> import barycenter_jax as bj
    >>> found = bj.minimize(sum, [0.0, 0.0], method=bj.classic(), max_evals=9, history=True)
    >>> found.history.points.shape, bool(found.history.values.min() == found.fun)
    ((9, 2), True)

    Attributes:
      values: The value at each test point.
      points: The test points, like x0 with a leading axis.
      estimates: The estimate once that evaluation's population was told.
      violations: The most by which each point misses a constraint; 0 where it is feasible.
    """

    values: Array
    points: PyTree
    estimates: PyTree
    violations: Array


@pytree
class Result:
    """The end of one search, or of many along leading axes.

    >>> import barycenter_jax as bj
    >>> chi_squared = lambda p: ((p["mass"] - 3) / 0.2) ** 2
    >>> method = bj.classic(nu=5)
    >>> found = bj.minimize(chi_squared, {"mass": 2.0}, method=method, errors="chi2")
    >>> found.to_frame()[["mass", "mass_std"]].astype(float).round(1)
       mass  mass_std
    0   3.0       0.2

    Attributes:
      x: The best point that the search evaluated, shaped like x0; x0 if no value was
        finite. With constraints it is the best feasible one, or else the least violating.
        Where `adaptive` has met noise, it is the estimate.
      fun: Its value. Under noise, `adaptive` gives the mean of fresh evaluations.
      estimate: The search's own estimate. Under noise it is the answer to use.
      nfev: The number of evaluations.
      code: `status` as an integer array.
      success: The target was met or, without one, the status is `MAX_EVALS`, `CONVERGED`,
        `FLAT`, `STOPPED` or `TIME_LIMIT`. So it does not say that x is a minimum.
      history: A `History` if one was asked for.
      converged: x has passed the test of a local minimum, or the target was met. Under
        noise, only the latter counts, and by two standard errors.
      violation: The most by which x misses a constraint; 0 if it is feasible.
      std: With `errors`, the standard errors, shaped like x. It is inf where f was seen not
        to rise, 0 for a parameter that is held fixed, and NaN on a bound or for an integer
        or a category. If all are NaN, the printed result says why.
      covariance: With `errors`, a (d, d) array in the order of the flattened x.
      fun_std: The standard error of `fun`: 0 where f is exact, NaN if it was not measured.
    """

    x: PyTree
    fun: Array
    fun_std: Array
    estimate: PyTree
    nfev: Array
    code: Array
    success: Array
    converged: Array
    violation: Array
    std: PyTree = None
    covariance: Array | None = None
    history: History | None = None
    _reason: Array | None = None  # why there are no errors

    @property
    def status(self) -> Status | Array:
        """A `Status`; for a batch or under `jit`, an array to compare with its members."""
        if is_traced(self.code) or np.ndim(self.code):
            return self.code
        return Status(int(self.code))

    @property
    def message(self) -> str | np.ndarray:
        """The status in words; for a batch, an array of them."""
        table = np.array([[s.message, message_at_minimum(s)] for s in Status], object)
        return table[np.asarray(self.code), np.asarray(self.converged, int)]

    def best(self) -> "Result":
        """Returns the search of a batch with the least value, among the least violating."""
        batch, library = np.shape(self.fun), xp.of(self.fun)
        flat = library.lexsort(tuple(map(library.ravel, (self.fun, self.violation))))[0]
        index = library.unravel_index(flat, batch)

        def pick(leaf: Any) -> Any:
            if labels.is_pandas(leaf) and batch:
                return leaf.iloc[int(flat)]
            stacked = is_array(leaf) and leaf.shape[: len(batch)] == batch
            return leaf[index] if stacked else leaf

        return labels.to_pandas(jax.tree.map(pick, self))

    def to_frame(self) -> "pandas.DataFrame":
        """A pandas table with one row for each search, in the order of `np.ravel`.

        Returns:
          A column for each parameter, under its name or label; with `errors`, one more
          for each, whose name ends in `_std`; then `fun`, under noise `fun_std`,
          `converged` and `status`.
        """
        with needs_extra("pandas"):
            import pandas

        batch = np.shape(self.fun)
        errors = parameters.named(self.std, len(batch))
        columns = [
            *parameters.named(self.x, len(batch)).items(),
            *((f"{name}_std", column) for name, column in errors.items()),
            ("fun", self.fun),
            *[("fun_std", self.fun_std)] * bool(np.any(self.fun_std > 0)),
            ("converged", self.converged),
            ("status", np.array([s.name for s in Status])[np.asarray(self.code)]),
        ]
        rows = labels.first_rows(self.x) if len(batch) == 1 else None
        table = pandas.DataFrame(dict(enumerate(np.ravel(c) for _, c in columns)))
        table = table.set_axis([name for name, _ in columns], axis=1)
        return table if rows is None else table.set_axis(rows.index)

    def __repr__(self) -> str:
        if is_traced(self) or not all(map(is_array, (self.fun, self.code, self.nfev))):
            return f"Result({vars(self)})"
        rows = self._batch_rows() if self.fun.ndim else self._single_rows()
        lines = (
            f"  {k:<11}{v}".replace("\n", "\n" + 13 * " ") for k, v in rows.items()
        )
        return "\n".join(["Result", *lines])

    def _parameters(self) -> str:
        return parameters.listed(self.x, self.std)

    def _errors_in_words(self) -> str:
        finite = np.isfinite(list(parameters.named(self.std, self.fun.ndim).values()))
        every, some = finite.all(axis=0).sum(), finite.any(axis=0).sum()
        lines = [f"{every} have errors for all parameters, and {some - every} for some"]
        reasons, counts = np.unique(np.asarray(self._reason), return_counts=True)
        for reason, count in zip(reasons.tolist(), counts, strict=True):
            lines += [f"{count} have none: {Reason(reason).words}"] if reason else []
        return "\n".join(lines)

    def _lacking_in_words(self) -> dict[str, str]:
        """A row that says why parameters lack errors, if any do."""
        if self._reason:
            return {"errors": f"none: {Reason(int(self._reason)).words}"}
        errors, lines = parameters.named(self.std, 0), []
        for is_meant, text in (
            (np.isnan, "hold {} fixed: on a bound, or discrete"),
            (np.isinf, "leave {} open: fun was seen not to rise"),
        ):
            names = ", ".join(name for name, error in errors.items() if is_meant(error))
            names = textwrap.shorten(names, _LINE, placeholder=" ...")
            lines += [text.format(names)] if names else []
        return {"errors": "\n".join(lines)} if lines else {}

    def _single_rows(self) -> dict[str, Any]:
        return {
            "status": f"{Status(int(self.code)).name}: {self.message}",
            "success": bool(self.success),
            "converged": bool(self.converged),
            "fun": parameters.shown(
                self.fun, self.fun_std if self.fun_std > 0 else None
            ),
            **({"violation": f"{float(self.violation):.6g}"} if self.violation else {}),
            "x": self._parameters(),
            **self._lacking_in_words(),
            "estimate": _brief(self.estimate),
            "nfev": int(self.nfev),
        }

    def _batch_rows(self) -> dict[str, Any]:
        codes, counts = np.unique(np.asarray(self.code), return_counts=True)
        ends = (
            f"{n} {Status(int(c)).name}" for c, n in zip(codes, counts, strict=True)
        )
        spread = np.quantile(np.asarray(self.fun), [0, 0.5, 1], method="nearest")
        return {
            "searches": (
                f"{self.fun.size}, of which {np.sum(self.success)} succeeded and "
                f"{np.sum(self.converged)} converged"
            ),
            "status": ", ".join(ends),
            **({} if self.std is None else {"errors": self._errors_in_words()}),
            "fun": "best {:.6g}, median {:.6g}, worst {:.6g}".format(*spread),
            "best x": self.best()._parameters(),
            "nfev": f"{np.asarray(self.nfev).sum(dtype=np.int64)} in all",
        }


def _brief(tree: PyTree) -> str:
    """A tree of numbers as one short line."""

    def plain(leaf: Any) -> Any:
        if labels.is_pandas(leaf):
            return leaf.to_dict()
        return np.asarray(leaf) if is_array(leaf) else leaf

    with np.printoptions(precision=6, threshold=8, edgeitems=3):
        text = str(jax.tree.map(plain, tree))
    text = " ".join(text.split())
    return text if len(text) < _LINE else text[: _LINE - 3] + "..."


def with_errors(result: Result, errors: Errors) -> Result:
    return replace(
        result, std=errors.std, covariance=errors.covariance, _reason=errors.reason
    )


def map_points(
    function: Callable[[Space, Any], Any], space: Space, result: Result
) -> Result:
    """Applies a method of the space to each field that holds points."""
    if (history := result.history) is not None:
        points, estimates = (
            function(space, x) for x in (history.points, history.estimates)
        )
        history = replace(history, points=points, estimates=estimates)
    return replace(
        result,
        x=function(space, result.x),
        estimate=function(space, result.estimate),
        history=history,
        std=None if result.std is None else function(space.of_errors(), result.std),
    )
