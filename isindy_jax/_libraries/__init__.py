"""Libraries of candidate terms: functions of the variables, the states followed by the inputs."""

from .base import AbstractLibrary, Product, Sum, default_names
from .custom import Custom
from .parametric import Exponential, Hill, Saturation, Trigonometric
from .polynomial import Polynomial, Variables, default_library

__all__ = [
    "AbstractLibrary",
    "Custom",
    "Exponential",
    "Hill",
    "Polynomial",
    "Product",
    "Saturation",
    "Sum",
    "Trigonometric",
    "Variables",
    "default_library",
    "default_names",
]
