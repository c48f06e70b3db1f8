"""What a release made public stays: its names, parameters, defaults, commands and flags.

Each file in `released/` describes one release, a line for each name. To record another, run

    PYTHONPATH=CHECKOUT python tests/test_released.py > tests/released/COMMIT.json
"""

import ast
import dataclasses
import enum
import functools
import inspect
import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path
from types import ModuleType
from typing import Annotated

import pytest
import typer

import isindy_cli
import isindy_jax as ij
from isindy_cli.app import app

RECORDS = sorted((Path(__file__).parent / "released").glob("*.json"))
CHECKOUT = Path(isindy_cli.__file__).parents[1]
OPERATORS = {"__call__", "__add__", "__mul__", "__getitem__", "__iter__", "__len__"}

# Stands for a default that has no literal. Only its presence is held.
SOME_DEFAULT = "..."


def describe():
    """The public interface of the imported package, from each name to what it is."""
    record = describe_module("ij", ij)
    for name in ("plot", "sklearn"):
        record |= describe_module(f"ij.{name}", getattr(ij, name))
    record |= describe_command("isindy", typer.main.get_command(app))
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text("utf-8"))["project"]
    record |= {f"script {name}": "entry point" for name in project["scripts"]}
    for path in sorted(CHECKOUT.glob("isindy_*/**/*.py")):
        if path.name == "__main__.py":
            record[f"python -m {path.parent.name}"] = "entry point"
        for name in re.findall(r'"(ISINDY_[A-Z_]+)"', path.read_text("utf-8")):
            record[f"${name}"] = "environment variable"
    return dict(sorted(record.items()))


def describe_module(prefix, module):
    record = {prefix: "module"}
    for name in module.__all__:
        path, value = f"{prefix}.{name}", getattr(module, name)
        if isinstance(value, ModuleType):
            record |= describe_module(path, value)
        elif isinstance(value, type):
            record |= describe_class(path, value)
        else:
            record[path] = signature(value) if callable(value) else "attribute"
    return record


def describe_class(prefix, cls):
    """The constructor and the members, less those inherited from another package."""
    package = cls.__module__.partition(".")[0]
    members = {}
    for base in reversed(cls.__mro__):
        if base.__module__.partition(".")[0] != package:
            continue
        members |= dict.fromkeys([*inspect.get_annotations(base), *assigned(base)], "attribute")
        for name, value in vars(base).items():
            if type(value).__module__.startswith("sklearn."):
                continue  # scikit-learn adds methods of its own to each subclass.
            if isinstance(value, classmethod | staticmethod):
                members[name] = signature(getattr(base, name))
            elif inspect.isfunction(method := inspect.unwrap(getattr(base, name, None))):
                members[name] = signature(method, skip=1)
            else:
                members[name] = "attribute"
    if issubclass(cls, enum.Enum):
        members |= {name: f"member {each.value!r}" for name, each in cls.__members__.items()}
    public = {name: what for name, what in members.items() if name[0] != "_" or name in OPERATORS}
    constructor = "enum" if issubclass(cls, enum.Enum) else signature(cls)
    return {prefix: constructor} | {f"{prefix}.{name}": what for name, what in public.items()}


@functools.cache
def assigned(cls):
    """The attributes that the class's methods set on `self`."""
    source = inspect.getsource(cls)
    tree = ast.parse(f"if True:\n{source}" if source[0] == " " else source)
    return [
        node.attr
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and ast.unparse(node.value) == "self"
    ]


def describe_command(prefix, command):
    """A command's arguments and required options as a signature, and a line for each flag."""
    record, arguments, required = {}, [], []
    for each in command.params:
        default = "" if each.required else f"={literal(each.default)}"
        if each.param_type_name == "argument":
            arguments.append(each.name + default)
            continue
        if each.required:
            required.append(each.name)
        kind = "switch" if each.is_flag else "values" if each.multiple else "value"
        for flag in [*each.opts, *each.secondary_opts]:
            record[f"{prefix} {flag}"] = kind + default
        for name in [each.envvar] if isinstance(each.envvar, str) else each.envvar or []:
            record[f"{prefix} ${name}"] = f"sets {each.opts[0]}"
    for flag in command.context_settings.get("help_option_names", []):
        record[f"{prefix} {flag}"] = "help"
    record[prefix] = f"({', '.join(arguments + (['*', *required] if required else []))})"
    for name, inner in getattr(command, "commands", {}).items():
        record |= describe_command(f"{prefix} {name}", inner)
    return record


def literal(value):
    try:
        ast.literal_eval(repr(value))
    except (ValueError, SyntaxError):
        return SOME_DEFAULT
    return repr(value)


class Verbatim(str):
    __repr__ = str.__str__


def signature(function, skip=0):
    """Such as `(t, y=None, *, order=1)`, without annotations."""
    bare = [
        p.replace(
            annotation=p.empty,
            default=p.empty if p.default is p.empty else Verbatim(literal(p.default)),
        )
        for p in list(inspect.signature(function).parameters.values())[skip:]
    ]
    return str(inspect.Signature(bare))


def parameters(text):
    """What `signature` wrote, read back."""
    return inspect.signature(eval(f"lambda {text[1:-1]}: None", {})).parameters


def signature_breaks(before, after):
    old, new = parameters(before), parameters(after)
    for position, (name, was) in enumerate(old.items()):
        if was.kind in (was.VAR_POSITIONAL, was.VAR_KEYWORD):
            starred = [i for i, each in enumerate(new.values()) if each.kind == was.kind]
            if not starred:
                yield f"{was} is gone"
            elif was.kind == was.VAR_POSITIONAL and starred != [position]:
                yield f"{was} has moved"
            continue
        if name not in new:
            yield f"{name} is gone"
            continue
        now = new[name]
        if now.kind not in (was.kind, now.POSITIONAL_OR_KEYWORD):
            yield f"{name} is now {now.kind.description}"
        elif was.kind != was.KEYWORD_ONLY and list(new).index(name) != position:
            yield f"{name} has moved"
        if was.default is not was.empty and now.default is now.empty:
            yield f"{name} is now required"
        elif was.default not in (was.empty, ...) and now.default != was.default:
            yield f"{name} has another default"
    for name, now in new.items():
        starred = now.kind in (now.VAR_POSITIONAL, now.VAR_KEYWORD)
        if name not in old and now.default is now.empty and not starred:
            yield f"{name} is new and required"


def breaks(released, current):
    """Each way in which code written for `released` could stop working."""
    found = []
    for name, before in released.items():
        after = current.get(name)
        if after is None:
            found.append(f"{name} is gone")
        elif before[0] == after[0] == "(":
            found += [f"{name}: {fault}" for fault in signature_breaks(before, after)]
        elif before != after:
            found.append(f"{name} was {before} and is {after}")
    return found


def test_every_release_is_still_honoured():
    current = describe()
    found = {path.stem: breaks(json.loads(path.read_text("utf-8")), current) for path in RECORDS}
    assert "7e50ee2" in found
    # The default chooses the form of the noise, since a constant one gave wrong terms unwarned.
    corrected = {"7e50ee2": ["ij.MaximumLikelihood: noise has another default"]}
    assert found == {release: corrected.get(release, []) for release in found}


def test_the_command_runs_as_a_module():
    command = [sys.executable, "-m", "isindy_cli", "--version"]
    result = subprocess.run(command, capture_output=True, text=True, cwd=CHECKOUT, check=True)
    assert result.stdout.startswith("isindy")


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda t, y=None, *, order=1, **options: 0, []),
        (lambda t, y=None, extra=0, *, more=0, order=1, **rest: 0, []),
        (lambda t=0, y=None, order=1, **options: 0, []),
        (lambda t, y=None, **options: 0, ["order is gone"]),
        (lambda t, x=None, *, order=1, **options: 0, ["y is gone"]),
        (lambda t, y=None, *, order=1: 0, ["**options is gone"]),
        (lambda y=None, t=0, *, order=1, **options: 0, ["t has moved", "y has moved"]),
        (lambda t, extra=0, y=None, *, order=1, **options: 0, ["y has moved"]),
        (lambda t, *, y=None, order=1, **options: 0, ["y is now keyword-only"]),
        (lambda t, /, y=None, *, order=1, **options: 0, ["t is now positional-only"]),
        (lambda t, y, *, order=1, **options: 0, ["y is now required"]),
        (lambda t, y=None, *, order=2, **options: 0, ["order has another default"]),
        (lambda t, y=None, *, key, order=1, **options: 0, ["key is new and required"]),
    ],
)
def test_a_changed_signature_is_judged(function, expected):
    found = breaks({"f": "(t, y=None, *, order=1, **options)"}, {"f": signature(function)})
    assert found == [f"f: {fault}" for fault in expected]


def test_a_changed_class_is_judged():
    @dataclasses.dataclass
    class Before:
        size: int

        def fit(self):
            self.result_ = self.size

        @property
        def names(self): ...

        def _private(self): ...

    @dataclasses.dataclass
    class After:
        length: int = 0

        def fit(self): ...

        def names(self): ...

        def added(self): ...

    assert sorted(breaks(describe_class("C", Before), describe_class("C", After))) == [
        "C.names was attribute and is ()",
        "C.result_ is gone",
        "C.size is gone",
        "C: size is gone",
    ]


def test_a_changed_enum_is_judged():
    class Old(enum.IntFlag):
        KEPT, RENUMBERED, REMOVED = 1, 2, 4

    class New(enum.IntFlag):
        KEPT, RENUMBERED, ADDED = 1, 8, 16

    assert breaks(describe_class("E", Old), describe_class("E", New)) == [
        "E.RENUMBERED was member 2 and is member 8",
        "E.REMOVED is gone",
    ]


def test_a_changed_command_is_judged():
    def before(
        file: str,
        model: str,
        trials: int = 100,
        seed: int = 0,
        quiet: Annotated[bool, typer.Option("--quiet", envvar="QUIET")] = False,
    ): ...

    def after(
        model: str,
        file: str,
        key: Annotated[int, typer.Option()],
        trials: int = 10,
        added: int = 0,
        quiet: Annotated[bool, typer.Option("--quiet")] = False,
    ): ...

    def described(function):
        commands = typer.Typer(add_completion=False)
        commands.command()(function)
        return describe_command("c", typer.main.get_command(commands))

    assert breaks(described(before), described(after)) == [
        "c --trials was value=100 and is value=10",
        "c --seed is gone",
        "c $QUIET is gone",
        "c: file has moved",
        "c: model has moved",
        "c: key is new and required",
    ]


if __name__ == "__main__":
    sys.stdout.write(json.dumps(describe(), indent=1) + "\n")
