"""From text to a tree, by precedence climbing. What is not listed here is refused."""

import math
from collections.abc import Collection, Sequence

from .tokens import Token, error_at, shown, tokens_of
from .tree import FUNCTIONS, PRECEDENCE, TIME, Call, Lagged, Name, Node, Number, addends, walk

# Hashing, tracing and SymPy all recurse, by up to twenty Python frames for each level.
DEEPEST = 40
TOO_DEEP = f"The expression is too long or too deeply nested: it may have {DEEPEST} levels."

CONSTANTS = {"pi": math.pi}
ALIASES = {"ln": "log"}

_OPERANDS = ("number", "name", "quoted", "(")


def parse(text: str, known: Sequence[str] = ()) -> Node:
    """The tree of one expression. The names in `known` hide a constant or function of that name."""
    node = Parser(text, [each for each in tokens_of(text) if each.kind != "\n"], known).whole()
    if any(depth > DEEPEST for _, depth in walk(node)):
        raise error_at(text, 0, TOO_DEEP)
    return node


class Parser:
    """Reads one expression from `tokens`, the last of which marks its end."""

    def __init__(self, text: str, tokens: Sequence[Token], known: Collection[str]) -> None:
        self.text, self.tokens, self.known = text, tokens, known
        self.position = 0

    def whole(self) -> Node:
        node = self._expression(0, 0)
        self._expect("end")
        return node

    def _peek(self, ahead: int = 0) -> Token:
        return self.tokens[min(self.position + ahead, len(self.tokens) - 1)]

    def _take(self) -> Token:
        self.position += 1
        return self._peek(-1)

    def _error(self, token: Token, message: str) -> ValueError:
        return error_at(self.text, token.place, message)

    def _expect(self, kind: str) -> None:
        last, token = self._peek(-1), self._take()
        if token.kind == kind:
            return
        if token.kind not in _OPERANDS:
            message = "A ')' is missing." if token.kind == "end" else f"Unexpected {token.text!r}."
        elif last.kind == "name" and last.text in FUNCTIONS:
            message = f"A function needs brackets: {last.text}(x)."
        else:
            message = "An operator is missing. Write * for a product, as in 2*x*y"
            spaced = last.kind == token.kind == "name"
            message += ", and a name with spaces in backticks: `wind speed`." if spaced else "."
        raise self._error(token, message)

    def _expression(self, tighter_than: int, nesting: int) -> Node:
        # A level of the tree takes at most an operator and a bracket.
        if nesting > 2 * DEEPEST:
            raise self._error(self._peek(), TOO_DEEP)
        node = self._operand(nesting + 1)
        while PRECEDENCE.get(operator := self._peek().kind, 0) > tighter_than:
            self._take()
            # Only powers group from the right.
            right = self._expression(PRECEDENCE[operator] - (operator == "^"), nesting + 1)
            node = Call(operator, (node, right))
        return node

    def _operand(self, nesting: int) -> Node:
        token = self._take()
        if token.kind == "number":
            if math.isinf(value := float(token.text)):
                raise self._error(token, "This number is too large.")
            return Number(value)
        if token.kind in ("+", "-"):
            literal = self._peek().kind == "number"
            node = self._expression(PRECEDENCE["neg"], nesting)
            if token.kind == "+":
                return node
            if literal and isinstance(node, Number):
                return Number(-node.value)
            return Call("neg", (node,))
        if token.kind == "(":
            node = self._expression(0, nesting)
            self._expect(")")
            return node
        if token.kind not in _OPERANDS:
            raise self._error(token, "Expected a number, a name or '(' here.")
        if self._peek().kind == "(":
            return self._call(token, nesting)
        constant = token.kind == "name" and token.text in CONSTANTS and token.text not in self.known
        return Number(CONSTANTS[token.text]) if constant else Name(token.text)

    def _call(self, token: Token, nesting: int) -> Node:
        function = ALIASES.get(token.text, token.text)
        of_time = self._peek(1).text == TIME and self._peek(2).kind in ("+", "-", ")")
        is_function = token.kind == "name" and function in FUNCTIONS
        if not is_function and not of_time:
            raise self._error(
                token,
                f"{shown(token.text)} is not a function. For a product write *, as in k*(1 - x). "
                f"The functions are {', '.join(FUNCTIONS)}.",
            )
        arguments = []
        while not arguments or self._peek().kind == ",":
            self._take()
            arguments.append(self._expression(0, nesting))
        self._expect(")")
        if of_time and (not is_function or token.text in self.known):
            return self._lagged(token, arguments)
        if len(arguments) != (count := FUNCTIONS[function]):
            wanted = "one argument" if count == 1 else f"{count} arguments"
            raise self._error(token, f"{token.text} takes {wanted}, not {len(arguments)}.")
        return Call(function, tuple(arguments))

    def _lagged(self, token: Token, arguments: list[Node]) -> Lagged:
        match arguments:
            case [Call("-", (Name("t"), delay))]:
                return Lagged(token.text, delay)
        _, *rest = addends(arguments[0])
        if len(arguments) > 1 or not rest or rest[0][0] > 0:
            raise self._error(
                token,
                f"{shown(token.text)} is not a function. Write a variable by its name alone, and "
                "an input with a dead time as q(t - 15) or q(t - tau).",
            )
        delay = rest[0][1]
        for sign, part in rest[1:]:
            delay = Call("+" if sign < 0 else "-", (delay, part))
        return Lagged(token.text, delay)
