"""The numbers in x, each under the name that a person would give it."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import labels
from barycenter_jax.base.leaves import has_dtype
from barycenter_jax.base.pytrees import PyTree
from barycenter_jax.problem.containers import normalize

_MOST_SHOWN = 20


def _each(tree: PyTree, lead: int) -> Iterator[tuple[str, np.ndarray]]:
    """The name and the numbers of each parameter, whose first `lead` axes count searches."""
    leaves = jax.tree.leaves_with_path(normalize(tree), is_leaf=labels.is_labelled)
    for path, leaf in leaves:
        numbers, axes = labels.split(leaf)
        if not has_dtype(numbers, jnp.floating):
            continue
        numbers = np.asarray(numbers, np.result_type(numbers.dtype, np.float32))
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        shape = numbers.shape[lead:]
        axes = axes[len(axes) - len(shape) :] if len(axes) >= len(shape) else ()
        for index in np.ndindex(shape):
            if axes:
                own = (str(axis.labels[k]) for axis, k in zip(axes, index, strict=True))
                name = ".".join(filter(None, [stem, *own]))
            else:
                name = (stem or "x") + (str(list(index)) if index else "")
            yield name, numbers[(..., *index)]


def named(tree: PyTree, lead: int) -> dict[str, np.ndarray]:
    """The parameters by name, in the order of the flattened x. Each keeps `lead` axes."""
    return dict(_each(tree, lead))


def listed(x: PyTree, std: PyTree) -> str:
    """A line for each of the first parameters of one search, with its error if it has one."""
    values = list(itertools.islice(_each(x, 0), _MOST_SHOWN + 1))
    errors = dict(itertools.islice(_each(std, 0), _MOST_SHOWN))
    width = max((len(name) for name, _ in values), default=0)
    lines = [
        f"{n:<{width}} = {shown(v, errors.get(n))}" for n, v in values[:_MOST_SHOWN]
    ]
    return "\n".join(lines + ["..."] * (len(values) > _MOST_SHOWN))


def shown(value: Any, error: Any) -> str:
    """A value with its error, as text that goes as far as the error's second digit."""
    value, digits = float(value), 6
    if error is None:
        return f"{value:.6g}"
    if 0 < error < np.inf and 0 < abs(value) < np.inf:
        places = math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
        digits = min(max(places + 2, digits), 17)
    return f"{value:.{digits}g} ± {float(error):.3g}"
