"""What differs on a GPU: rounded products, sums in any order, slow compiling, memory."""

import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import barycenter_jax as bj
from barycenter_jax.base import sizes
from barycenter_jax.problems import rosenbrock

STARTS = np.random.default_rng(0).uniform(-1, 1, (21, 7)).astype("float32")


def optax_step(opt, loss=rosenbrock):
    return lambda x: opt.update(None, opt.init(x[0]), x[0], value_fn=loss)


def layers(parameters):
    return sum(jnp.sum(x**2) for x in parameters)


def product(x):
    """A function with a product at the default precision."""
    return jnp.sum((STARTS @ x) ** 2)


HOT_PATHS = {
    "formula": lambda x: bj.barycenter(x, x[:, 0], 1 + 1j),
    "classic": lambda x: bj.minimize_many(
        product, x, method=bj.classic(covariance=np.eye(7))
    ),
    "adaptive": lambda x: bj.minimize(product, x[0], bounds=(-2, 2)),
    "surrogate": lambda x: bj.minimize_many(
        product, x, method=bj.adaptive(surrogate=True)
    ),
    "as_optax": optax_step(bj.as_optax(bj.adaptive())),
    "pseudo_gradient": optax_step(optax.chain(bj.pseudo_gradient(), optax.adam(1))),
    "low rank": lambda x: optax_step(bj.pseudo_gradient(rank=1), layers)([(x, x[0])]),
    "descent": lambda x: bj.theory.check_descent(product, x[0]),
    "variance": lambda x: bj.theory.check_variance(product, x[0]),
    "interference": lambda x: bj.theory.check_interference(product, x[0], nu=1 + 1j),
    "noise": lambda x: bj.theory.check_noise(x, product, noise=0.1),
}


def lowered(function):
    with jax.enable_x64(False):
        path = jax.jit(lambda x: jax.tree.leaves(function(x)))
        return jax.export.export(path, platforms=["cuda", "tpu"])(STARTS).mlir_module()


def are_exact(text):
    """For each matrix product, whether it has the highest precision."""
    return {
        "HIGHEST" in line
        for line in text.splitlines()
        if "stablehlo.dot_general" in line
    }


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name, marks=[pytest.mark.slow] * (name not in ("classic", "low rank"))
        )
        for name in HOT_PATHS
    ],
)
def test_hot_paths_lower_for_accelerators_with_exact_products(name):
    text = lowered(HOT_PATHS[name])
    assert "callback" not in re.sub(r"loc\(.*", "", text)
    assert not re.search(r"[<x]f64>", text) and False not in are_exact(text)


def test_a_users_precision_stands_and_optax_leaves_the_loss_alone():
    def search(x):
        return bj.minimize_many(product, x, method=bj.classic())

    assert are_exact(lowered(search)) == {True}
    with jax.default_matmul_precision("tensorfloat32"):
        assert are_exact(lowered(search)) == {False}
    assert are_exact(lowered(optax_step(bj.pseudo_gradient(), product))) == {
        True,
        False,
    }


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"workers": 1}, marks=pytest.mark.slow)]
)
def test_a_black_box_gets_exact_products_and_workers_reserve_nothing(
    options, monkeypatch
):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE")

    def settings(x):
        is_sparing = os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE") == "false"
        return (jax.config.jax_default_matmul_precision == "highest") + 2 * is_sparing

    found = bj.minimize_blackbox(settings, 0.0, max_evals=1, **options)
    assert found.fun == (3 if options else 1)


@pytest.mark.parametrize("terms, noise", [(50, 0.05), (800, 1.0)])
def test_sums_in_a_changing_order_are_no_noise(terms, noise):
    random, angles = np.random.default_rng(1), np.linspace(0, 3, 12 * terms, dtype="f")

    def bins(p):
        parts = random.permuted((p[0] + p[1] * np.sin(angles)).reshape(12, -1), axis=1)
        return parts.cumsum(axis=1, dtype="f")[:, -1]

    data = bins(np.float32([4, 2])) + random.normal(0, noise, 12).astype("f")

    def fun(p):
        def chi2(p):
            return np.sum(((bins(np.asarray(p)) - data) / noise) ** 2, dtype="f")

        return jax.pure_callback(chi2, jax.ShapeDtypeStruct((), "f"), p)

    found = bj.minimize(fun, np.float32([4, 2]), errors="chi2", jit=False)
    design = np.stack([np.full(12, terms), np.sin(angles).reshape(12, -1).sum(axis=1)])
    std = noise * np.diag(np.linalg.inv(design @ design.T)) ** 0.5
    assert found.converged
    np.testing.assert_allclose(found.std, std, rtol=0.1)


def test_a_light_search_on_an_accelerator_compiles_fun_alone(monkeypatch, compiled):
    monkeypatch.setattr(sizes, "is_cpu", lambda mesh=None: False)
    found = bj.minimize_many(
        lambda x: rosenbrock(x) + 0.625, STARTS[:, :2], max_evals=600
    )
    assert len(compiled) == 1
    np.testing.assert_allclose(found.x, 1, atol=0.02)
