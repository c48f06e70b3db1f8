"""The search over kinds of law that `discover` runs."""
