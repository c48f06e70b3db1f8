"""What `fit_pde` returns."""
