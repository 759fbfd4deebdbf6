"""What is estimated, apart from how it is tested: one module for each estimator."""
