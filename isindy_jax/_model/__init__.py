"""The identified model: its vector field, its simulation and its equations as text."""
