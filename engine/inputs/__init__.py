"""One module per method, whose `build` turns a spec and a table into checked arrays.

Nothing here imports JAX, so the front end runs the same checks at submission.
"""
