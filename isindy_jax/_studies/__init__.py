"""Studies: reference systems, noise, sweeps, their storage, devices and clusters."""
