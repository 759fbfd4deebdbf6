"""The HTTP front end, the store and the dispatcher. Never imports JAX."""

from importlib.metadata import version

VERSION = version("quantinfer")
