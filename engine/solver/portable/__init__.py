"""The solver in pure JAX: for GPUs, and for a CPU where the kernel is not built.

`main_path.py` solves nearly every program of a large batch in a fixed number of steps, and
`blocks.py` runs it under `jax.vmap`. `general_path.py` solves any program, on a CPU. The two share
`rows.py`, `approach.py`, `edges.py` and `certificate.py`, whose functions each take one program.
"""
