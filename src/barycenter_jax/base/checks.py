"""Argument checks that raise on concrete input and let traced input pass."""

import contextlib
import itertools
import operator
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

MEMORY_LIMIT = 4 * 2**30  # in bytes, for any one array that an option asks for
_NUMBER = int | float | complex | np.number | np.ndarray | jax.Array


class Range(NamedTuple):
    """A condition on numbers, in words and as a test that NumPy and JAX both run."""

    description: str
    holds: Callable[[Any], Any]


POSITIVE = Range("positive and finite", lambda x: (x > 0) & (x < np.inf))
TEMPERATURE = Range(
    "finite with a positive real part", lambda x: (x.real > 0) & (abs(x) < np.inf)
)
MOMENTUM = Range("in [0, 1)", lambda x: (x >= 0) & (x < 1))
FORGETTING = Range("in (0, 1]", lambda x: (x > 0) & (x <= 1))
FINITE = Range("finite", lambda x: abs(x) < np.inf)
NOT_NAN = Range("a number, not NaN", lambda x: x == x)
COUNT = Range("a whole number", lambda x: (x >= 0) & (x % 1 == 0))
AT_LEAST_ONE = Range("at least 1", lambda x: x >= 1)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, whose values cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def check_values(name: str, tree: Any, expected: Range) -> None:
    """Raises unless every concrete number in `tree` lies in the range."""
    for leaf in jax.tree.leaves(tree):
        if is_traced(leaf):
            continue
        array = np.asarray(leaf)
        if not (jax.dtypes.issubdtype(array.dtype, np.number) or array.dtype == bool):
            raise TypeError(f"{name} must hold numbers, got {leaf!r}.")
        holds = expected.holds(array)
        if not holds.all():
            raise ValueError(
                f"{name} must be {expected.description}, got {array[~holds][0]}."
            )


def check_number(name: str, value: Any, expected: Range) -> None:
    """Raises unless `value` is one number, in the range if it is concrete."""
    if type(value) in (int, float) and abs(value) < 2**63 and expected.holds(value):
        return
    if not isinstance(value, _NUMBER):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if np.ndim(value):
        raise ValueError(f"{name} must be one number, got shape {np.shape(value)}.")
    if np.iscomplexobj(value) and expected is not TEMPERATURE:
        raise TypeError(f"{name} must be real, got {value}.")
    check_values(name, value, expected)


def check_size(name: str, value: Any, least: int = 1) -> int:
    """Returns `value` as a static integer, or raises."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets a shape, so it must be a Python int, got a traced value. "
            f"With optax.inject_hyperparams, pass static_args=({name!r},)."
        )
    try:
        size = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}.") from None
    if size < least:
        raise ValueError(f"{name} must be at least {least}, got {size}.")
    return size


def check_fits(what: str, nbytes: float, remedy: str) -> None:
    """Raises if `what` would take more memory than the limit, and names the `remedy`."""
    if nbytes > MEMORY_LIMIT:
        raise ValueError(
            f"{what} would take {nbytes / 2**30:.1f} GiB, and the limit is "
            f"{MEMORY_LIMIT >> 30} GiB. {remedy}"
        )


def as_float(value: Any) -> Any:
    """Gives all host scalars one type, so that 4, 4.0 and np.float64(4) compile once."""
    return value.item() + 0.0 if isinstance(value, np.number) else value + 0.0


def warn(message: str) -> None:
    """Warns at the user's own line, however deep in the package the cause was found."""
    # A context manager that decorates a function of ours adds a frame of its own.
    places = str(Path(__file__).parents[1]), contextlib.__file__
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    ours = itertools.takewhile(
        lambda f: f.f_code.co_filename.startswith(places), frames
    )
    warnings.warn(message, stacklevel=len(list(ours)) + 1)


@contextlib.contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Turns a failed import into a message that names the extra to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {error.name}. In the barycenter-jax checkout, run: "
            f'pip install ".[{extra}]"',
            name=error.name,
        ) from error
