"""Optuna's own tests for samplers."""

import pytest
from optuna.testing import pytest_samplers as suite

from barycenter_jax.integrations.optuna import BarycenterSampler

pytestmark = pytest.mark.slow


class TestSampler(
    suite.BasicSamplerTestCase,
    suite.RelativeSamplerTestCase,
    suite.SingleOnlySamplerTestCase,
):
    @pytest.fixture
    def sampler(self):
        return BarycenterSampler
