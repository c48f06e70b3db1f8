"""Steps that methods are composed from: smoothing, libraries, quadrature, regression."""
