"""Figures, drawn with matplotlib. Every function takes axes and returns them."""
