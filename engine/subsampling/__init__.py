"""The parts of subsampling and of the ordinary bootstraps."""
