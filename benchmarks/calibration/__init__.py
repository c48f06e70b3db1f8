"""`calibrate` on known laws with no guesses, beside SciPy's `least_squares`."""
