"""The solver in pure JAX: for GPUs, and for a CPU where the kernel is not built.

`main_path.py` solves nearly every program of a large batch in a fixed number of steps, and
`blocks.py` runs it under `jax.vmap`. `general_path.py` solves any program, on a CPU. The two share
`rows.py`, `approach.py`, `edges.py` and `certificate.py`, whose functions each take one program.
"""

from quantinfer.engine import devices

# For every program of the main path. A CPU ignores them.
COMPILER_OPTIONS = {
    # Tuning times several programs and keeps the fastest, which is slow and varies between runs.
    "xla_gpu_autotune_level": 0,
    # A product of matrices then goes to cuBLAS, which needs no compiling.
    "xla_gpu_enable_triton_gemm": False,
    # Each of some 70 launches is compiled on its own, so threads shorten the wait.
    "xla_gpu_force_compilation_parallelism": min(8, devices.usable_cores()),
}
