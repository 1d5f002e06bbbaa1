import gc
import os
import signal

import jax
import pytest

# The suite's time is compilation, most of it LLVM's. XLA's own passes, which the tests are about,
# still run. Processes that the tests start inherit this.
FLAGS = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):  # Later versions abort on this flag.
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)
gc.set_threshold(50_000)  # Tracing makes millions of objects, which the collector keeps walking.
# A shell starts a background job with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 2)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield
