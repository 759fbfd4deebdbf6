"""Takes jobs from the store's queue, runs them on workers, and records what comes of them."""
