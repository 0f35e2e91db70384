"""A record's routines, and all that they reach, as the parts of a C file."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources

from pcbf_gym.arrays import Array
from pcbf_gym.compile.c.buffers import Buffers
from pcbf_gym.compile.c.c_text import Body, Callee
from pcbf_gym.compile.c.names import Names
from pcbf_gym.compile.c.nodes import Address, Known, Ranges, UnprintableError, walk
from pcbf_gym.compile.c.specialising import specialised
from pcbf_gym.compile.lanes import LANES
from pcbf_gym.compile.program import tree
from pcbf_gym.compile.program.layout import Record, Type, linked
from pcbf_gym.compile.program.parser import NeedsPythonError, parsed
from pcbf_gym.compile.program.tree import Function, Kind

_SUPPORT_FUNCTION = re.compile(r"^static \w+ (\w+)\(.*?^}\n\n?", re.MULTILINE | re.DOTALL)
# In bytes of stack: for the registers that a call saves, and for the deepest function of libm.
_CALL_FRAME, _LIBRARY_FRAME = 128, 1024


class Source:
    """The C of a `record` as it is now. `routines` has the types of each one's arguments, by its name.

    Buffers that change are members of a `state_type`. Those that overlap the `lasting` arrays are its
    `memory`, and the others its `scratch`. All other buffers are constants. No name is one of `taken`.
    """

    def __init__(
        self,
        record: Record,
        routines: Mapping[str, Sequence[Type]],
        lasting: Iterable[Array],
        state_type: str,
        taken: Iterable[str] = (),
    ) -> None:
        self._support = resources.files(__package__).joinpath("support.c").read_text(encoding="utf-8")
        self._state_type, self._helpers = state_type, _SUPPORT_FUNCTION.findall(self._support)
        self._names = Names(["s", state_type, *self._helpers, *taken])
        calls, changing = specialised([_entry(record, *each) for each in routines.items()])
        self._calls = dict(zip(routines, calls, strict=True))
        functions = _reached(calls)
        addresses = (node for each in functions for node in walk(each.body) if isinstance(node, Address))
        kept = Ranges(Address.of(each, "", Kind.FLOATS) for each in lasting)
        self.buffers = Buffers(addresses, changing, kept, self._names)
        self.initialisation = list(self.buffers.initialisation())
        self._callees: dict[Function, Callee] = {}
        self._texts: dict[str, tuple[Callee, str]] = {}
        self._stack: dict[Function, int] = {}
        for function in functions:
            self._print(function)

    @property
    def stack_size(self) -> int:
        """An estimate in bytes, with every local of the deepest chain of calls on the stack."""
        return max(self._stack.values()) + _LIBRARY_FRAME

    def call(self, routine: str, **arguments: str) -> str:
        """An expression that runs it on `s`, given each argument's text. An array's shape is not passed."""
        call = self._calls[routine]
        assert isinstance(call, tree.Call)
        callee, given = self._callees[call.function], call.function.parameters
        texts = [arguments[each.name.removesuffix(".0")] for each in given]
        return f"{callee.name}({', '.join(['s'] * callee.takes_state + texts)})"

    def preamble(self) -> str:
        """Checks of the compiler, and those helpers that are used."""
        uses = "\n".join([self.definitions(), *self.initialisation])
        return _SUPPORT_FUNCTION.sub(
            lambda found: found[0] * bool(re.search(rf"\b{found[1]}\(", uses)), self._support
        ).rstrip()

    def definitions(self) -> str:
        """Each function comes after those that it calls, so none can recurse."""
        return "\n\n".join(["\n".join(self.buffers.constants()), *(text for _, text in self._texts.values())])

    def _print(self, function: Function) -> None:
        """Functions that come out alike are printed once."""
        callees = _callees(function.body)
        hidden = [*(self._callees[each].name for each in callees), *self.buffers.constant_names]
        body = Body(function, self.buffers, self._callees.__getitem__, Names(["s", *self._helpers, *hidden]))
        key = body.text("", self._state_type)
        if key not in self._texts:
            name = self._names.new(function.name if "." in function.name else f"do.{function.name}")
            self._texts[key] = Callee(name, body.takes_state), body.text(name, self._state_type)
        self._callees[function] = self._texts[key][0]
        frame = _CALL_FRAME + 8 * sum(LANES if each.kind == Kind.PACK else 1 for each in body.locals)
        self._stack[function] = frame + max(map(self._stack.__getitem__, callees), default=0)


def _entry(record: Record, routine: str, types: Sequence[Type]) -> tree.Call:
    try:
        function = parsed(getattr(type(record), routine).python, (linked(record)[0], *types))
    except NeedsPythonError as cause:
        raise UnprintableError(f"{cause} runs only in Python") from cause
    return tree.Call(
        function.returns, function, (Known.of(record, type(record).__name__), *function.parameters[1:])
    )


def _callees(*roots: object) -> list[Function]:
    return [node.function for node in walk(*roots) if isinstance(node, tree.Call)]


def _reached(calls: Sequence[tree.Expression]) -> list[Function]:
    """Each after all that it calls."""
    found: dict[Function, None] = {}

    def visit(function: Function) -> None:
        if function not in found:
            for callee in _callees(function.body):
                visit(callee)
            found[function] = None

    for function in _callees(*calls):
        visit(function)
    return list(found)
