"""A fit as a JSON file.

Every key is spelled out here and none is derived from a class, so the classes may change while
old files still open. `docs/files.md` describes the format. Loading builds only the kinds of
object listed in these modules, and never imports or evaluates anything that a file names.
"""

from .fit import Parts, load_fit, save

__all__ = ["Parts", "load_fit", "save"]
