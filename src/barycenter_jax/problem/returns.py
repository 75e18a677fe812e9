"""Calling the user's function, and checking what it returns."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from barycenter_jax.base import labels, lanes, precision

_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.NonConcreteBooleanIndexError)


def check_callable(name: str, function: Any) -> None:
    """Raises unless the argument `name` is a function."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {function!r}.")


def as_value(name: str, returned: Any, xp: Any = jnp, hint: str = "") -> Any:
    """What the function returned, as one real number of float32 at least."""
    try:
        value = xp.asarray(precision.as_reals(labels.unlabelled(returned)))
        jnp.promote_types(value.dtype, jnp.float32)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must return one number, got {returned!r}.{hint}"
        ) from None
    if value.size != 1:
        raise ValueError(
            f"{name} must return one number, got shape {value.shape}.{hint}"
        )
    if xp.iscomplexobj(value):
        raise TypeError(f"{name} must return a real number, got {value.dtype}.")
    wide = xp is not jnp or value.dtype.itemsize == 8
    return value.reshape(()).astype(float if wide else jnp.float32)


def call_traced(name: str, function: Callable, *args: Any, **kwargs: Any) -> jax.Array:
    """The one number that a function returns for tracers."""
    return as_value(name, call(name, function, *args, **kwargs))


def call(name: str, function: Callable, *args: Any, **kwargs: Any) -> Any:
    """Calls a function on tracers, and says what to do if it cannot take them."""
    try:
        return function(*args, **kwargs)
    except (*_UNTRACEABLE, TypeError, ValueError) as error:
        # NumPy and item assignment wrap JAX's own errors in plain ones.
        cause = error.__cause__ or error.__context__
        traced = isinstance(error, _UNTRACEABLE) or isinstance(cause, _UNTRACEABLE)
        if not traced and "immutable" not in str(error):
            raise
        raise TypeError(
            f"{name} cannot be traced by JAX ({type(error).__name__}). Write it with "
            "jax.numpy, with jnp.where for branches, or use minimize_blackbox, which "
            "takes any Python function."
        ) from error


@contextlib.contextmanager
def callbacks_explained() -> Iterator[None]:
    """A context that adds advice to the error of a callback that fails or cannot be mapped."""
    try:
        yield
    except NotImplementedError as error:
        if "vmap_method" in str(error):
            error.add_note(
                "For a function that calls Python, use minimize_blackbox or jit=False."
            )
        raise
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "equinox" in str(error).lower():
            error.add_note(
                "A solver inside fun has raised this at one test point. Give it throw=False, "
                "and have fun return NaN unless it succeeded. The search avoids such points."
            )
        raise


def over_rows(function: Callable[..., Any], *arrays: Any) -> Any:
    """Maps over the leading axis, and adds no axis for one row: that compiles tighter."""
    if len(jax.tree.leaves(arrays)[0]) > 1:
        return lanes.materialize(jax.vmap(function)(*arrays))
    one = function(*jax.tree.map(lambda x: x[0], arrays))
    return jax.tree.map(lambda x: lanes.materialize(x)[None], one)
