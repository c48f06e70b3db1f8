"""`discover` on textbook laws, on polynomials and on measured files, and what it costs."""
