"""The HTTP front end, the store and the dispatcher. Never imports JAX."""
