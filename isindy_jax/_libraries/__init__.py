"""Libraries of candidate terms: functions of the variables, the states followed by the inputs."""

from .base import AbstractLibrary, Product, Sum, default_names
from .custom import Custom
from .parametric import Exponential, Hill, Saturation, Trigonometric
from .polynomial import Polynomial, Variables, default_library
from .written import Terms, bind, term_position

__all__ = [
    "AbstractLibrary",
    "Custom",
    "Exponential",
    "Hill",
    "Polynomial",
    "Product",
    "Saturation",
    "Sum",
    "Terms",
    "Trigonometric",
    "Variables",
    "bind",
    "default_library",
    "default_names",
    "term_position",
]
