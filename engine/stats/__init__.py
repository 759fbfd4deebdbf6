"""Statistical building blocks in plain NumPy, which know nothing of estimators or methods."""
