"""Linear algebra: factorisations that keep the cost linear in the number of samples."""
