"""Reading measurements from files as people save them.

Bytes become a `Grid` of cells (`delimited`, `binary`), the grid a `Sheet` of labelled
columns (`layout`), and the sheet a `Table` of runs (`roles`, `numbers`, `dates`, `table`).
"""

from .reading import read

__all__ = ["read"]
