"""The papers' Monte Carlo tables, run from examples/studies and set beside the published ones."""
