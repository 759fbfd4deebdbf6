"""What `crk` and `placebo` share: estimates from single clusters, and how they are worded."""
