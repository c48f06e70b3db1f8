"""The edges: the only code that prints, draws or parses."""
