"""Monte Carlo sweeps, and the studies that they give."""
