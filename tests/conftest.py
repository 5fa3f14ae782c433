import atexit
import gc
import os
import shutil
import tempfile
from importlib.metadata import version

from hypothesis import settings
from packaging.version import Version

# Compilation is most of the suite's time, and these nearly halve it. The `long` tests go without.
FLAGS = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
# XLA aborts on a flag that it does not know, and later releases have dropped this one.
if Version(version("jaxlib")) < Version("0.11"):
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)
# Many models share a sampler or a payoff. Workers and notebooks inherit the cache of this one run.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="malliax-programs-")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
# Tracing makes millions of objects, and compiling maps and unmaps much memory.
gc.set_threshold(200_000, 20, 50)
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(32 << 20))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(512 << 20))
os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("quick", max_examples=15, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
