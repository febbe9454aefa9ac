"""Nearly all of the tests' time goes into tracing and compiling. These settings shorten both."""

import gc
import os
import platform

import jax


def trace_quickly():
    os.environ["SMOOTHAX_CACHE_DIR"] = ""  # no test depends on what an earlier run stored
    gc.set_threshold(100_000, 50, 100)  # a trace makes many objects, and few of them are garbage
    jax.config.update("jax_traceback_in_locations_limit", 0)


def compile_quickly():
    """Without optimisations. `tests/defaults` and the benchmarks check fully optimised code."""
    trace_quickly()
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version_info__ < (0, 11):
        flags = [
            "--xla_cpu_use_fusion_emitters=false",
            "--xla_cpu_parallel_codegen_split_count=1",  # the other cores have tests of their own
            "--xla_llvm_disable_expensive_passes=true",
        ]
        if platform.machine() == "x86_64":  # these older emitters miscompile some loops for AVX-512
            flags.append("--xla_cpu_max_isa=AVX2")
        os.environ.setdefault("XLA_FLAGS", " ".join(flags))
