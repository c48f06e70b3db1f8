"""Training any model against data by multiple shooting, for `refine`."""
