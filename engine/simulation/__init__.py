"""Data-generating processes, and the records and summaries of Monte Carlo studies."""
