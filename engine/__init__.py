"""Statistics. Knows nothing of HTTP, Ray or databases."""
