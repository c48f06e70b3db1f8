"""The paper's three steps: the spline, the trapezoid and STLS."""
