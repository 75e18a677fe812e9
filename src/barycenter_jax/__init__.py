"""Derivative-free optimization in JAX with the barycenter method."""

from barycenter_jax.drivers.compiled import minimize, minimize_many
from barycenter_jax.drivers.result import History, Result
from barycenter_jax.formula.calls import barycenter, choose_nu, merge, summarize, weights
from barycenter_jax.formula.summary import Summary, merge_across
from barycenter_jax.methods.adaptive import adaptive
from barycenter_jax.methods.classic import classic
from barycenter_jax.methods.protocol import Method
from barycenter_jax.status import Status
