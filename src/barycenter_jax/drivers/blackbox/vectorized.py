"""Calling a function that takes a whole population on a leading axis."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import labels
from barycenter_jax.base.leaves import is_number_list
from barycenter_jax.drivers.blackbox.evaluator import Call, Evaluator, Keep
from barycenter_jax.problem.space import Space


@dataclasses.dataclass(frozen=True)
class Vectorized(Evaluator):
    space: Space

    def run(
        self, calls: list[Call], keep: Keep, seconds_left: Callable[[], float]
    ) -> None:
        if calls and seconds_left():
            self._run_here(calls, keep)

    def _called(self, calls: list[Call]) -> Any:
        points = self.space.unravel(np.stack([call.flat for call in calls]))
        keys = {
            name: jnp.stack([call.keywords[name] for call in calls])
            for name in calls[0].keywords
        }
        return self.task(points, *self.args, **keys)

    def _rows(self, returned: Any, count: int) -> list[Any]:
        leaves, structure = jax.tree.flatten(returned, is_leaf=is_number_list)
        columns = [np.asarray(labels.split(leaf)[0]) for leaf in leaves]
        if not columns or any(column.shape[:1] != (count,) for column in columns):
            raise ValueError(
                f"With vectorized, all that fun returns must have a leading axis of {count}, "
                f"one row for each point; got shapes {[c.shape for c in columns]}."
            )
        return [
            jax.tree.unflatten(structure, row) for row in zip(*columns, strict=True)
        ]
