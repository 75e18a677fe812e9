"""What a driver returns."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base.checks import is_traced
from barycenter_jax.base.pytrees import PyTree, is_array, pytree
from barycenter_jax.status import Status


class History(NamedTuple):
    """One row for each of `max_evals` evaluations. Rows from `nfev` on are NaN."""

    values: chex.Array
    points: PyTree
    estimates: PyTree  # the estimate once that evaluation's population was told


@pytree
class Result:
    """The end of one search, or of many along a leading axis.

    Attributes:
      x: The best point evaluated, shaped like x0; x0 if no value was finite.
      fun: Its value.
      estimate: The final barycenter, which is the answer to use under noise.
      nfev: The number of evaluations.
      code: `status` as an integer array.
      success: The target was met or, without one, the search ended without trouble.
      history: A `History` if one was asked for.
    """

    x: PyTree
    fun: Any
    estimate: PyTree
    nfev: Any
    code: Any
    success: Any
    history: History | None = None

    @property
    def status(self) -> Any:
        """A `Status`; for a batch or under `jit`, an array to compare with its members."""
        if is_traced(self.code) or np.ndim(self.code):
            return self.code
        return Status(int(self.code))

    @property
    def message(self) -> Any:
        """The status in words; for a batch, an array of them."""
        return np.array([s.message for s in Status], object)[np.asarray(self.code)]

    def best(self) -> "Result":
        """The search of a batch that found the least value."""
        batch = jnp.shape(self.fun)
        index = jnp.unravel_index(jnp.argmin(self.fun), batch)

        def pick(leaf: Any) -> Any:
            stacked = is_array(leaf) and leaf.shape[: len(batch)] == batch
            return leaf[index] if stacked else leaf

        return jax.tree.map(pick, self)

    def __repr__(self) -> str:
        if is_traced(self) or not all(map(is_array, (self.fun, self.code, self.nfev))):
            return f"Result({vars(self)})"
        rows = self._batch_rows() if self.fun.ndim else self._single_rows()
        return "\n".join(["Result", *(f"  {k:<10}{v}" for k, v in rows.items())])

    def _single_rows(self) -> dict[str, Any]:
        return {
            "status": f"{self.status.name}: {self.message}",
            "success": bool(self.success),
            "fun": f"{float(self.fun):.6g}",
            "x": _brief(self.x),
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
            "searches": f"{self.fun.size}, of which {np.sum(self.success)} succeeded",
            "status": ", ".join(ends),
            "fun": "best {:.6g}, median {:.6g}, worst {:.6g}".format(*spread),
            "best x": _brief(self.best().x),
            "nfev": f"{np.asarray(self.nfev).sum(dtype=np.int64)} in all",
        }


def _brief(tree: PyTree) -> str:
    with np.printoptions(precision=6, threshold=8, edgeitems=3):
        text = str(jax.tree.map(lambda x: np.asarray(x) if is_array(x) else x, tree))
    text = " ".join(text.split())
    return text if len(text) < 200 else text[:197] + "..."


def map_points(function: Callable[[Any], Any], result: Result) -> Result:
    """Applies `function` to each field that holds points."""
    history = result.history
    if history is not None:
        history = History(history.values, *map(function, history[1:]))
    x, estimate = function(result.x), function(result.estimate)
    return dataclasses.replace(result, x=x, estimate=estimate, history=history)
