"""How often tests reject true hypotheses, over the designs in examples/level."""
