"""Derivative-free optimization in JAX with the barycenter method.

`theory`, `problems`, `plots` and `integrations` are public too. Other modules are not.
"""

from importlib.metadata import version as _version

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

__version__ = _version("barycenter-jax")

__all__ = [
    "History",
    "Method",
    "Result",
    "State",
    "Status",
    "Summary",
    "adaptive",
    "as_optax",
    "barycenter",
    "choose_nu",
    "classic",
    "formed_leaves",
    "load",
    "merge",
    "merge_across",
    "minimize",
    "minimize_blackbox",
    "minimize_many",
    "problems",
    "pseudo_gradient",
    "save",
    "summarize",
    "theory",
    "weights",
]
