"""Job specs, results and errors: the shapes that cross the public boundary."""
