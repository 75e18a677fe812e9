"""Derivative-free optimization in JAX with the barycenter method.

`theory`, `problems`, `plots` and `integrations` are public too. Other modules are not.
"""

from barycenter_jax import problems, theory
from barycenter_jax.drivers.blackbox import minimize_blackbox
from barycenter_jax.drivers.compiled import minimize, minimize_many
from barycenter_jax.formula.calls import (
    barycenter,
    choose_nu,
    merge,
    summarize,
    weights,
)
from barycenter_jax.formula.summary import Summary, merge_across
from barycenter_jax.methods.adaptive import adaptive
from barycenter_jax.methods.classic import classic
from barycenter_jax.methods.method import Method, State
from barycenter_jax.search.result import History, Result
from barycenter_jax.status import Status
from barycenter_jax.storage.states import load, save
from barycenter_jax.transforms.gradient import formed_leaves, pseudo_gradient
from barycenter_jax.transforms.optimizer import as_optax

__version__ = "0.6.0"

__all__ = [  # noqa: RUF022 (in the order of the reference)
    "minimize",
    "minimize_many",
    "minimize_blackbox",
    "Result",
    "History",
    "Status",
    "adaptive",
    "classic",
    "Method",
    "State",
    "save",
    "load",
    "barycenter",
    "weights",
    "choose_nu",
    "summarize",
    "merge",
    "merge_across",
    "Summary",
    "pseudo_gradient",
    "as_optax",
    "formed_leaves",
    "problems",
    "theory",
]
