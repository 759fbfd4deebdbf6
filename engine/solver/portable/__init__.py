"""The solver in pure JAX: for GPUs, and for a CPU where the kernel is not built.

Every function here solves one program, and `ladder.py` batches them with `jax.vmap`.
"""
