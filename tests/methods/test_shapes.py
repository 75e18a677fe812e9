"""The shapes in the source's signatures are those that a search really passes."""

import collections
import functools
import inspect
import sys
import typing

import numpy as np
import pytest

import barycenter_jax as bj
from barycenter_jax.base.types import Points, Vector

D = 7
STARTS = np.random.default_rng(0).uniform(-1, 1, (3, D))
CALLS_CHECKED = 10  # of each function


def fits(array, hint, constraints):
    """Whether the array has the annotated axes. The runner varies the number of lanes."""
    axes = hint.__metadata__[0].split()
    shape = np.shape(array)
    if axes[0].startswith("*"):
        axes, shape = axes[1:], shape[1 - len(axes) :]
    lengths = {"d": D, "constraints": constraints, "functions": 1 + constraints}
    return len(axes) == len(shape) and all(
        length != D if axis == "lanes" else length == lengths.get(axis, length)
        for axis, length in zip(axes, shape, strict=True)
    )


@functools.cache
def annotations():
    """For the code of each function and method, its annotated arguments and result."""
    found = {}
    for name, module in list(sys.modules.items()):
        if not name.startswith("barycenter_jax.methods"):
            continue
        owners = [module, *filter(inspect.isclass, vars(module).values())]
        for member in (member for owner in owners for member in vars(owner).values()):
            function = getattr(member, "fget", getattr(member, "__func__", member))
            if inspect.isfunction(function):
                found[function.__code__] = {
                    argument: hint
                    for argument, hint in function.__annotations__.items()
                    if typing.get_origin(hint) is typing.Annotated
                }
    return found


@pytest.mark.parametrize(
    "options",
    [
        {"errors": "nll", "bounds": (-2, 2)},
        {"constraints": lambda x: x[:4] - 0.2, "bounds": (-2, 2)},
        {"integers": np.arange(D) < 2, "bounds": (-2, 2)},
        {"method": bj.adaptive(surrogate=True), "max_evals": 150},
        {"method": bj.adaptive(noisy=True), "max_evals": 100},
        {"residuals": True, "errors": "squares", "bounds": (-2, 2)},
    ],
    ids=["errors", "constraints", "integers", "surrogate", "noise", "residuals"],
)
@pytest.mark.long
def test_arguments_and_results_have_their_annotated_shapes(options):
    calls, wrong, checked = collections.Counter(), set(), set()
    known, constraints = annotations(), 4 * ("constraints" in options)

    def watch(frame, event, returned):
        code = frame.f_code
        if event not in ("call", "return") or code not in known:
            return
        if "barycenter_jax" not in frame.f_back.f_code.co_filename:
            return  # JAX rebuilds pytrees with other leaves, such as searches in front.
        calls[code] += 1
        if calls[code] <= 2 * CALLS_CHECKED:
            values = frame.f_locals if event == "call" else {"return": returned}
            for name, hint in known[code].items():
                if isinstance(array := values.get(name), np.ndarray):
                    checked.add((code, name))
                    if not fits(array, hint, constraints):
                        wrong.add((code.co_qualname, name, array.shape))

    sys.setprofile(watch)
    try:
        bj.minimize_many(
            lambda x: 1 + abs(x - 0.3).sum(),
            STARTS,
            **{"max_evals": 3000, "jit": False} | options,
        )
    finally:
        sys.setprofile(None)
    assert not wrong, wrong
    # Known noise runs one phase alone, and so does the start of a trust region.
    assert len(checked) > (60 if "method" in options else 100), len(checked)


def test_a_wrong_shape_would_be_noticed():
    assert fits(STARTS.T, Vector, 0)
    assert not fits(STARTS, Vector, 0) and not fits(STARTS.T, Points, 0)
