"""`python -m isindy_cli`, the same as `isindy`."""

from . import main

main()
