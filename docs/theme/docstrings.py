"""Griffe extensions that complete the reference's attributes and signatures."""

from typing import Any

import griffe


class Attributes(griffe.Extension):
    """Take the descriptions from the class's docstring, and a flag's from its message."""

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        sections = cls.docstring.parsed if cls.docstring else []
        texts = {}
        for section in [each for each in sections if each.kind.value == "attributes"]:
            texts |= {each.name: each.description for each in section.value}
            sections.remove(section)
        if cls.name == "Status":
            for name, flag in griffe.dynamic_import(cls.path).__members__.items():
                texts[name] = " ".join([f"Value {flag.value}.", *flag.messages])
        for name, text in texts.items():
            if name not in cls.all_members:
                # Set by a method other than the constructor, as scikit-learn's results are.
                cls.set_member(name, griffe.Attribute(name, lineno=cls.lineno))
            member = cls.all_members[name]
            member.docstring = griffe.Docstring(text, parent=member)


class Defaults(griffe.Extension):
    """Show a default's value in place of the name of the constant that holds it."""

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        for parameter in func.parameters:
            if isinstance(parameter.default, griffe.ExprName):
                constant = func.module.members.get(parameter.default.name)
                if isinstance(constant, griffe.Attribute):
                    parameter.default = constant.value
