"""A function in LLVM's text, as basic blocks of instructions."""

import re
from typing import Any, NamedTuple

from numba.core.controlflow import CFGraph

LOCAL = re.compile(r'%(?:"[^"]*"|[-\w.$]+)')  # The name of a value or of a block.
_LABEL = re.compile(r'("[^"]*"|[-\w.$]+):')
_DECORATION = re.compile(r", ![\w.]+ !\d+| #\d+(?=,|$)")
_CONSTANT_EXPRESSIONS = "getelementptr", "inttoptr", "ptrtoint", "bitcast"


class Unsuitable(Exception):
    """The function does something that has no form for eight lanes."""


class Operand(NamedTuple):
    type: str
    value: str


class Instruction(NamedTuple):
    name: str  # Of its result, if it has one.
    type: str
    opcode: str
    text: str  # What follows the opcode.

    @property
    def parts(self) -> list[str]:
        return split(self.text, ",")

    @property
    def reads(self) -> list[str]:
        return LOCAL.findall(self.text)

    def call(self) -> tuple[str, list[Operand]]:
        """The function that it calls, and the arguments."""
        found = re.search(r'@("[^"]*"|[-\w.$]+)\((.*)\)$', self.text)
        if found is None:
            raise Unsuitable("a call by address")
        return found[1], [operand(part) for part in split(found[2], ",")]

    def incoming(self, label: str) -> Operand:
        """The value of a phi, on the way from that block."""
        pairs = (split(split(part, " ")[-1][1:-1], ",") for part in self.parts)
        return next(Operand(self.type, value) for value, source in pairs if source == label)


Blocks = dict[str, list[Instruction]]


def split(text: str, separator: str) -> list[str]:
    """At the separators that are outside all brackets and quotes."""
    parts, depth, quoted = [""], 0, False
    for letter in text:
        if letter == '"':
            quoted = not quoted
        elif not quoted and letter in "([{<":
            depth += 1
        elif not quoted and letter in ")]}>":
            depth -= 1
        if letter == separator and depth == 0 and not quoted:
            parts.append("")
        else:
            parts[-1] += letter
    return [part.strip() for part in parts if part.strip()]


def operand(text: str) -> Operand:
    """From a type, any attributes, and a value."""
    words = split(text, " ")
    first = next((i for i, word in enumerate(words) if word in _CONSTANT_EXPRESSIONS), len(words) - 1)
    return Operand(words[0], " ".join(words[first:]))


def blocks_of(function: Any) -> Blocks:
    """By label, from an llvmlite function, in the order in which to run them."""
    text = re.sub(r"\[\n(.*?)\n  \]", lambda cases: f"[{' '.join(cases[1].split())} ]", str(function), flags=re.DOTALL)
    lines = text[text.index("{\n") + 2 : text.rindex("}")].splitlines()
    types = (str(instruction.type) for block in function.blocks for instruction in block.instructions)
    blocks: Blocks = {}
    for line in filter(None, lines):
        if label := _LABEL.match(line):
            body = blocks[f"%{label[1]}"] = []
            continue
        name, line = "", _DECORATION.sub("", line.strip())
        if result := LOCAL.match(line):
            name, line = result[0], line[result.end() + len(" = ") :]
        opcode, _, rest = line.removeprefix("tail ").partition(" ")
        body.append(Instruction(name, next(types), opcode, rest))
    return {label: blocks[label] for label in _in_order(blocks)}


def successors(body: list[Instruction]) -> list[str]:
    return re.findall(f"label ({LOCAL.pattern})", body[-1].text)


def _in_order(blocks: Blocks) -> list[str]:
    """Each block comes after all that lead to it, but for the jumps back in loops, and each loop before its exits."""
    graph, entry = CFGraph(), next(iter(blocks))
    for label in blocks:
        graph.add_node(label)
    for label, body in blocks.items():
        for following in successors(body):
            graph.add_edge(label, following)
    graph.set_entry_point(entry)
    graph.process()

    finished, seen, path = [], {entry}, [entry]
    while path:  # Depth first. What is finished first comes last.
        unseen = [label for label in successors(blocks[path[-1]]) if label not in seen]
        if unseen:
            loops = {loop.header for loop in graph.in_loops(path[-1])}
            path.append(min(unseen, key=lambda label: sum(loop.header in loops for loop in graph.in_loops(label))))
            seen.add(path[-1])
        else:
            finished.append(path.pop())
    return finished[::-1]
