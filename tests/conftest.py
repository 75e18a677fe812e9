import contextlib
import gc
import os
from pathlib import Path

# Set before JAX starts: eight host devices for the mesh tests, and quick compiles.
os.environ["XLA_FLAGS"] = (
    "--xla_force_host_platform_device_count=8 --xla_backend_optimization_level=0 "
    "--xla_llvm_disable_expensive_passes=true "
    "--xla_backend_extra_options=xla_cpu_disable_tiled_emitter=true "
    + os.environ.get("XLA_FLAGS", "")
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Otherwise the first worker would reserve most of a GPU.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("MPLBACKEND", "agg")

import hypothesis
import jax
import pytest

from barycenter_jax.base import sizes

gc.set_threshold(200_000)  # Tracing makes very many objects, and few cycles.
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    """The workers, and later runs, share what they compile."""
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(autouse=True, scope="module")
def fewer_programs():
    """Each compiled kernel takes memory maps, of which a process may have only so many."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def cpus():
    """Eight CPU devices, with the first as the default, whatever accelerator there is."""
    devices = jax.devices("cpu") if sizes.host() else []
    if len(devices) < 8:
        pytest.skip("needs eight CPU devices")
    with jax.default_device(devices[0]):
        yield devices[:8]


@pytest.fixture
def compiled():
    """A list that gains an entry for each program that is compiled, or read from the cache."""
    events = []

    def listen(event, _, **__):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def no_compiles(compiled):
    """A context in which compiling anything is a failure."""

    @contextlib.contextmanager
    def guard():
        compiled.clear()
        yield
        assert not compiled

    return guard
