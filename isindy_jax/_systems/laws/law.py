"""A textbook law, with the experiments that show it."""

import dataclasses

import numpy as np

from ..system import System

SAMPLES = 150


@dataclasses.dataclass(frozen=True, eq=False)
class Law:
    """Equations of first order whose states are all measured.

    Attributes:
        kind: What makes it other than a polynomial. Logarithms and roots count as "power".
        source: Where the law is known from. A model wrote the sources and the values from memory,
            so the values are typical ones and not a quotation.
        end: The last time. Time starts at zero.
        starts: Three that explore the law, and a fourth within their region, for forecasts.
    """

    name: str
    kind: str
    source: str
    text: str
    parameters: dict[str, float]
    end: float
    starts: tuple[tuple[float, ...], ...]

    def system(self) -> System:
        """From the first start."""
        t = np.linspace(0, self.end, SAMPLES)
        return System(self.text, t, self.starts[0], parameters=self.parameters, name=self.name)
