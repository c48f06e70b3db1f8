"""`fit`: checks the input, runs a method and returns a `Fit`."""
