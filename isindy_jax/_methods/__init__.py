"""Methods: each turns a `Problem` into an `Estimate`."""
