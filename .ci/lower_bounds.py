"""Print a pin at the lower bound of each dependency, and of each in the extras named."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
extras = [each for name in sys.argv[1:] for each in project["optional-dependencies"][name]]
for requirement in project["dependencies"] + extras:
    bound = re.fullmatch(r"([\w.\[\],-]+)>=([\d.]+)(,[^;]+)?(;.+)?", requirement)
    if not bound:
        sys.exit(f"{requirement!r} needs a lower bound, written as name>=version.")
    sys.stdout.write(f"{bound[1]}=={bound[2]}{bound[4] or ''}\n")
