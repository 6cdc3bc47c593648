import gc
import os
from importlib.metadata import version
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads would spin while they wait for a busy core
# The tests mostly compile, so they ask for the quickest compiler. They already keep every core busy, so no program is
# split among threads. A flag that XLA does not know is fatal, so most are given only to the version that they suit.
flags = ["--xla_backend_optimization_level=1", "--xla_disable_hlo_passes=cpu-parallel-task-assigner"]
if version("jaxlib").startswith("0.10."):
    flags += [
        "--xla_cpu_use_fusion_emitters=false",
        "--xla_cpu_parallel_codegen_split_count=1",
        "--xla_cpu_multi_thread_eigen=false",
        "--xla_llvm_disable_expensive_passes=true",
    ]
os.environ.setdefault("XLA_FLAGS", " ".join(flags))

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.disable()  # tracing makes many objects and few cycles, so those are collected once, after each test


def pytest_configure(config):
    # In pyproject.toml this line would import JAX before the flags above are set.
    config.addinivalue_line("filterwarnings", "ignore::kcqf_jax.FilterWarning")
    if hasattr(config, "cache"):  # workers and later runs share their programs, until `pytest --cache-clear`
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("programs")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in items:
        if (mark := item.get_closest_marker("long_except")) and item.callspec.id not in mark.args:
            item.add_marker(pytest.mark.long)
        if item.get_closest_marker("cpu") and jax.default_backend() != "cpu":
            item.add_marker(pytest.mark.skip("is about the program that a CPU gets"))


@pytest.fixture(autouse=True)
def _optimise_only_where_marked(request):
    """Without LLVM's optimiser a program compiles three times as fast, which for most tests is all of the work."""
    jax.config.update("jax_disable_most_optimizations", "optimised" not in request.keywords)


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture
def compilations():
    """A list that grows by one for each compilation."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True)
def _release_memory():
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 50_000:  # Linux allows a process 65,530 by default
        jax.clear_caches()
    gc.collect()
    gc.freeze()
