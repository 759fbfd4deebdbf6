"""What `crk` and `placebo` are made of: estimates from single clusters, and their randomisation.

Only `estimates` imports the solver, so the rest also serves the checks at submission.
"""
