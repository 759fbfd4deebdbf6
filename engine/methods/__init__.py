"""One module per method, each with `prepare`, `work`, `chunk` and `finish`."""
