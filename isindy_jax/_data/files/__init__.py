"""Reading measurements from files as people save them.

Bytes become a `Sheet` of labelled columns (`formats`, and `layout` for text and workbooks). Its
rows are chosen (`selection`), its columns get their parts (`roles`) and are read (`numbers`,
`times`), and the rows are put into a `Table` of runs (`mixtures`, `advice`, `repeats`, `table`).
"""

from .reading import read

__all__ = ["read"]
