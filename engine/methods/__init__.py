"""How it is tested: one folder for each method.

`inputs.py` checks a spec against its data and imports no JAX, so the front end runs it at
submission. `algorithm.py` has the method's steps.
"""
