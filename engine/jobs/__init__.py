"""A job from its spec to its result: the steps of a method, where to find it, and a runner."""
