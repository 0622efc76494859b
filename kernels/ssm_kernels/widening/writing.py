"""Writes the loop over a block of particles, eight or more at a time, from the code for one.

The function that is read is `particle(terms, given, out, size)`, which works on the first column of `given` and `out`.
The one that is written takes a stream too, and does all `size` columns. Both have Numba's calling convention: two
pointers come first, for the result and for an exception, and a status is returned.

Every value lives in a slot of memory, which LLVM turns back into registers. So no phis need be written.
"""

import itertools
import re
from collections.abc import Iterable
from enum import Enum, auto
from typing import Any

from ssm_kernels.simd.counts import GROUP, RESULT, ROWS
from ssm_kernels.simd.vector import LANES
from ssm_kernels.widening.reading import LOCAL, Instruction, Operand, Unsuitable, blocks_of, operand, split, successors
from ssm_kernels.widening.twins import ELEMENTWISE, IGNORED, TWINS, Twin, is_pure

_SUFFIXES = {"double": "f64", "float": "f32", "ptr": "p0"} | {f"i{bits}": f"i{bits}" for bits in (1, 8, 16, 32, 64)}
_DIVISIONS = {"sdiv", "udiv", "srem", "urem"}  # They trap at zero.
_ARITHMETIC = {"add", "sub", "mul", "shl", "lshr", "ashr", "and", "or", "xor", "icmp", "freeze", *_DIVISIONS}
_ARITHMETIC |= {"fadd", "fsub", "fmul", "fdiv", "frem", "fneg", "fcmp"}
_CASTS = {"trunc", "zext", "sext", "fptrunc", "fpext", "fptoui", "fptosi", "uitofp", "sitofp", "bitcast"}
_PURE = _ARITHMETIC | _CASTS | {"select", "getelementptr", "extractvalue", "insertvalue"}
_VECTOR = f"<{LANES} x double>"


class Kind(Enum):
    CONSTANT = auto()  # The same for the whole block of particles, and found once, before the loop.
    SHARED = auto()  # The same for all lanes, but only safe to find where the function does.
    COLUMN = auto()  # A pointer whose lanes point at neighbouring numbers. Only the first lane is kept.
    VARYING = auto()


def _listed(arguments: Iterable[Operand]) -> str:
    return ", ".join(f"{each.type} {each.value}" for each in arguments)


class Writer:
    """`text` is the new function and what it declares, `linked` the code that it takes in, `draws` whether it uses
    the stream, and `lanes` how many particles it takes at a time."""

    def __init__(self, function: Any, name: str) -> None:
        self.linked: list[Any] = []
        self.draws = False
        self._blocks = blocks_of(function)
        callees = [each.call()[0] for body in self._blocks.values() for each in body if each.opcode == "call"]
        self.lanes = GROUP if any(name in TWINS and TWINS[name].grouped for name in callees) else LANES
        self._flags = self._wide("i1")  # The type of a mask.
        self._numbers = itertools.count()
        self._declarations: set[str] = set()
        self._before: list[str] = []  # The lines before the loop,
        self._lines: list[str] = []  # and those in it.
        self._kinds: dict[str, Kind] = {}
        self._homes: dict[str, Operand] = {}  # The slot of each value, or a constant's own new name.
        self._mask = ""

        result, exception, terms, given, out, size = (f"%{argument.name}" for argument in function.arguments)
        self._terms = {terms}  # Pointers that can be read at any time.
        self._define_constant(terms, Operand("ptr", "%terms"))
        self._define_constant(size, Operand("i64", "%size"))
        self._status, self._exceptions = self._slot(self._wide("i32"), "zeroinitializer"), self._slot(self._wide("ptr"))
        columns = {result: self._slot(self._wide("ptr")).value, exception: self._exceptions.value}
        columns[given] = self._value("getelementptr double, ptr %given, i64 %first")
        columns[out] = self._value("getelementptr double, ptr %out, i64 %first")
        for argument, pointer in columns.items():
            self._define(argument, "ptr", Kind.COLUMN, pointer)
        self._write_blocks()
        self.text = self._assembled(name)

    def _assembled(self, name: str) -> str:
        status = self._read(self._status)
        failed = self._any(self._value(f"icmp ne {self._wide('i32')} {status}, zeroinitializer"))
        before, lines, declarations = ("\n".join(each) for each in (self._before, self._lines, self._declarations))
        return f"""
            {declarations}
            define i32 @{name}(ptr %result, ptr %exception, ptr %terms, ptr %given, ptr %out, i64 %size, ptr %stream) {{
            start:
              %room = alloca [{ROWS * GROUP} x double], align {8 * GROUP}
              {before}
              br label %particles
            particles:
              %first = phi i64 [0, %start], [%next, %onwards]
              {lines}
              br i1 {failed}, label %search, label %onwards
            onwards:
              %next = add i64 %first, {self.lanes}
              %more = icmp slt i64 %next, %size
              br i1 %more, label %particles, label %done
            done:
              ret i32 0
            search:
              br label %lanes
            lanes:
              %lane = phi i64 [0, %search], [%later, %lanes]
              %later = add i64 %lane, 1
              %code = extractelement {self._wide("i32")} {status}, i64 %lane
              %sound = icmp eq i32 %code, 0
              br i1 %sound, label %lanes, label %failure
            failure:
              %raised = load {self._wide("ptr")}, ptr {self._exceptions.value}
              %cause = extractelement {self._wide("ptr")} %raised, i64 %lane
              store ptr %cause, ptr %exception
              ret i32 %code
            }}"""

    # Lines of code

    def _wide(self, kind: str) -> str:
        if kind not in _SUFFIXES:
            raise Unsuitable(f"a value of type {kind} that varies")
        return f"<{self.lanes} x {kind}>"

    def _lane_numbers(self) -> str:
        return f"{self._wide('i64')} <{', '.join(f'i64 {lane}' for lane in range(self.lanes))}>"

    def _fresh(self) -> str:
        return f"$.{next(self._numbers)}"  # Not like any name of the function's own.

    def _value(self, text: str, lines: list[str] | None = None) -> str:
        name = f"%{self._fresh()}"
        (self._lines if lines is None else lines).append(f"{name} = {text}")
        return name

    def _slot(self, kind: str, first: str = "undef") -> Operand:
        """It holds `first` whenever new particles begin."""
        slot = Operand(kind, self._value(f"alloca {kind}", self._before))
        self._lines.insert(0, f"store {kind} {first}, ptr {slot.value}")
        return slot

    def _read(self, slot: Operand) -> str:
        return self._value(f"load {slot.type}, ptr {slot.value}")

    def _write(self, slot: Operand, value: str, mask: str = "") -> None:
        if mask:
            value = self._select(mask, slot.type, value, self._read(slot))
        self._lines.append(f"store {slot.type} {value}, ptr {slot.value}")

    def _select(self, mask: str, kind: str, yes: str, no: str) -> str:
        return self._value(f"select {self._flags} {mask}, {kind} {yes}, {kind} {no}")

    def _any(self, mask: str) -> str:
        return self._value(f"icmp ne i{self.lanes} {self._value(f'bitcast {self._flags} {mask} to i{self.lanes}')}, 0")

    def _declared(self, result: str, name: str, *arguments: Operand) -> str:
        """The text of a call."""
        self._declarations.add(f"declare {result} @{name}({', '.join(each.type for each in arguments)})")
        return f"call {result} @{name}({_listed(arguments)})"

    # The function's own values

    def _define_constant(self, name: str, value: Operand) -> None:
        self._kinds[name], self._homes[name] = Kind.CONSTANT, value

    def _define(self, name: str, type: str, kind: Kind, value: str, mask: str = "") -> None:
        self._kinds[name], self._homes[name] = kind, self._slot(self._wide(type) if kind == Kind.VARYING else type)
        self._write(self._homes[name], value, mask)

    def _kind(self, value: str) -> Kind:
        return self._kinds.get(value, Kind.CONSTANT)

    def _own(self, value: str) -> str:
        """A value in the form in which it is kept."""
        if value not in self._homes:
            return value
        return self._homes[value].value if self._kind(value) == Kind.CONSTANT else self._read(self._homes[value])

    def _vector(self, given: Operand) -> str:
        kind, value, wide = self._kind(given.value), self._own(given.value), self._wide(given.type)
        if kind == Kind.VARYING:
            return value
        if kind == Kind.COLUMN:
            return self._value(f"getelementptr double, ptr {value}, {self._lane_numbers()}")
        first = self._value(f"insertelement {wide} poison, {given.type} {value}, i32 0")
        return self._value(f"shufflevector {wide} {first}, {wide} poison, {self._wide('i32')} zeroinitializer")

    def _typed(self, given: Operand) -> Operand:
        return Operand(self._wide(given.type), self._vector(given))

    def _harmless(self, given: Operand) -> str:
        """With 1 in the lanes that are not at work, which may hold anything."""
        one = Operand(given.type, "1.0" if given.type in ("double", "float") else "1")
        return self._select(self._mask, self._wide(given.type), self._vector(given), self._vector(one))

    # Blocks and branches

    def _write_blocks(self) -> None:
        labels = list(self._blocks)
        self._waiting = {label: self._slot(self._flags, "zeroinitializer") for label in labels}
        self._write(self._waiting[labels[0]], self._present())
        ends: dict[int, int] = {}  # The last block of each loop, by its first.
        for place, body in enumerate(self._blocks.values()):
            ends |= {labels.index(label): place for label in successors(body) if labels.index(label) <= place}
            for phi in (each for each in body if each.opcode == "phi"):
                self._kinds[phi.name], self._homes[phi.name] = Kind.VARYING, self._slot(self._wide(phi.type))

        for place, (label, body) in enumerate(self._blocks.items()):
            self._lines += [f"br label %block{place}", f"block{place}:"]
            self._mask = self._read(self._waiting[label])
            self._write(self._waiting[label], "zeroinitializer")
            self._lines.append(f"br i1 {self._any(self._mask)}, label %work{place}, label %after{place}")
            self._lines.append(f"work{place}:")
            repeated = any(first <= place <= last for first, last in ends.items())
            for instruction in body[:-1]:
                self._write_instruction(instruction, repeated)
            self._write_branch(label, body[-1])
            self._lines += [f"br label %after{place}", f"after{place}:"]
            for first in sorted((first for first, last in ends.items() if last == place), reverse=True):
                again, onwards = self._any(self._read(self._waiting[labels[first]])), self._fresh()
                self._lines += [f"br i1 {again}, label %block{first}, label %{onwards}", f"{onwards}:"]

    def _present(self) -> str:
        """The lanes that have a particle. A block has whole vectors, but its last group may be short."""
        if self.lanes == LANES:
            return self._vector(Operand("i1", "true"))
        left = self._vector(Operand("i64", self._value("sub i64 %size, %first")))
        return self._value(f"icmp slt {self._lane_numbers()}, {left}")

    def _write_branch(self, label: str, last: Instruction) -> None:
        targets, left = successors([last]), self._mask
        if last.opcode == "ret":
            self._write(self._status, self._vector(operand(last.text)), left)
        elif last.opcode == "br" and len(targets) == 1:
            self._pass_on(label, targets[0], left)
        elif last.opcode == "br":
            chosen = self._vector(operand(last.parts[0]))
            self._pass_on(label, targets[1], self._pass_on_if(label, targets[0], left, chosen))
        elif last.opcode == "switch":
            number = operand(last.parts[0])
            wide = self._typed(number)
            for case, target in zip(re.findall(r"(\S+), label", last.text)[1:], targets[1:], strict=True):
                chosen = self._value(f"icmp eq {wide.type} {wide.value}, {self._vector(number._replace(value=case))}")
                left = self._pass_on_if(label, target, left, chosen)
            self._pass_on(label, targets[0], left)
        elif last.opcode != "unreachable":
            raise Unsuitable(last.opcode)

    def _pass_on_if(self, label: str, target: str, lanes: str, chosen: str) -> str:
        """Returns the lanes that are left."""
        taken = self._select(
            lanes, self._flags, chosen, "zeroinitializer"
        )  # `and` would let other lanes' poison through.
        self._pass_on(label, target, taken)
        return self._value(f"xor {self._flags} {lanes}, {taken}")

    def _pass_on(self, label: str, target: str, lanes: str) -> None:
        phis = [each for each in self._blocks[target] if each.opcode == "phi"]
        values = [self._vector(phi.incoming(label)) for phi in phis]  # All are read before any is written.
        for phi, value in zip(phis, values, strict=True):
            self._write(self._homes[phi.name], value, lanes)
        waiting = self._waiting[target]
        self._write(waiting, self._value(f"or {self._flags} {self._read(waiting)}, {lanes}"))

    # Instructions

    def _write_instruction(self, instruction: Instruction, repeated: bool) -> None:
        """If the block is `repeated`, lanes that have left it must keep their values."""
        name, type, opcode, text = instruction
        if opcode == "phi" or (opcode == "call" and instruction.call()[0].startswith(IGNORED)):
            return
        if opcode == "store":
            self._write_store(*map(operand, instruction.parts[:2]))
            return
        kind = self._kind_of(instruction)
        if kind == Kind.VARYING:
            self._define(name, type, kind, self._widened(instruction), self._mask if repeated else "")
            return
        copy = f"{opcode} {LOCAL.sub(lambda found: self._own(found[0]), text)}"
        if kind != Kind.CONSTANT:
            self._define(name, type, kind, self._value(copy))
            return
        self._define_constant(name, Operand(type, self._value(copy, self._before)))
        if opcode == "getelementptr" and len(instruction.reads) == 1 and instruction.reads[0] in self._terms:
            self._terms.add(name)

    def _kind_of(self, instruction: Instruction) -> Kind:
        opcode, kinds = instruction.opcode, [self._kind(name) for name in instruction.reads]
        if opcode == "call":
            callee = instruction.call()[0]
            if callee in TWINS and TWINS[callee].draws:
                return Kind.VARYING
            if not is_pure(callee):
                raise Unsuitable(f"a call of {callee}")
        elif opcode != "load" and opcode not in _PURE:
            raise Unsuitable(opcode)
        if Kind.VARYING in kinds:
            return Kind.VARYING
        if Kind.COLUMN in kinds:
            return Kind.COLUMN if opcode == "getelementptr" else Kind.VARYING
        unsafe = opcode in _DIVISIONS or (opcode == "load" and operand(instruction.parts[1]).value not in self._terms)
        return Kind.SHARED if unsafe or Kind.SHARED in kinds else Kind.CONSTANT

    def _widened(self, instruction: Instruction) -> str:
        opcode, parts, wide = instruction.opcode, instruction.parts, self._wide(instruction.type)
        if opcode == "call":
            return self._called(instruction.type, *instruction.call())
        if opcode == "load":
            return self._loaded(instruction.type, operand(parts[1]))
        if opcode == "getelementptr":
            element = split(parts[0], " ")[-1]
            indices = (part if not LOCAL.search(part) else " ".join(self._typed(operand(part))) for part in parts[1:])
            return self._value(f"getelementptr {element}, {', '.join(indices)}")
        if opcode == "select":
            condition = self._vector(Operand("i1", split(parts[0], " ")[-1]))
            return self._select(condition, wide, *(self._vector(operand(part)) for part in parts[1:]))
        if opcode in _CASTS:
            source = self._typed(Operand(*split(parts[0], " ")[-4:-2]))
            return self._value(f"{opcode} {source.type} {source.value} to {wide}")
        if opcode not in _ARITHMETIC:
            raise Unsuitable(f"{opcode} of a value that varies")
        *flags, type, first = split(parts[0], " ")
        values = [self._vector(Operand(type, first))]
        for second in parts[1:]:
            values.append((self._harmless if opcode in _DIVISIONS else self._vector)(Operand(type, second)))
        return self._value(f"{opcode} {' '.join(flags)} {self._wide(type)} {', '.join(values)}")

    def _is_column(self, type: str, pointer: Operand) -> bool:
        return self._kind(pointer.value) == Kind.COLUMN and type in ("double", "i64", "ptr")

    def _loaded(self, type: str, pointer: Operand) -> str:
        wide = self._wide(type)
        if self._is_column(type, pointer) and self.lanes == LANES:
            return self._value(f"load {wide}, ptr {self._own(pointer.value)}, align 8")
        name, arguments = self._masked("load", "gather", type, pointer)
        return self._value(self._declared(wide, name, *arguments, Operand(wide, "undef")))

    def _masked(self, adjacent: str, apart: str, type: str, pointer: Operand) -> tuple[str, list[Operand]]:
        """The name of the LLVM function, of these two, that reaches what the lanes point at; and its arguments."""
        values, others = f"v{self.lanes}{_SUFFIXES[type]}", [Operand("i32", "1"), Operand(self._flags, self._mask)]
        if self._is_column(type, pointer):
            return f"llvm.masked.{adjacent}.{values}.p0", [Operand("ptr", self._own(pointer.value)), *others]
        return f"llvm.masked.{apart}.{values}.v{self.lanes}p0", [self._typed(pointer), *others]

    def _write_store(self, value: Operand, pointer: Operand) -> None:
        if self._kind(pointer.value) in (Kind.CONSTANT, Kind.SHARED):
            raise Unsuitable("a store that all particles share")
        new = self._typed(value)
        if self._is_column(value.type, pointer) and self.lanes == LANES:
            merged = self._select(self._mask, new.type, new.value, self._loaded(value.type, pointer))
            self._lines.append(f"store {new.type} {merged}, ptr {self._own(pointer.value)}, align 8")
            return
        name, arguments = self._masked("store", "scatter", value.type, pointer)
        self._lines.append(self._declared("void", name, new, *arguments))

    def _called(self, type: str, callee: str, arguments: list[Operand]) -> str:
        stem = callee.rpartition(".")[0]
        if stem in ELEMENTWISE:
            name = f"{stem}.v{self.lanes}{_SUFFIXES[type]}"
            return self._value(self._declared(self._wide(type), name, *map(self._typed, arguments)))
        if callee not in TWINS:
            return self._called_for_each_lane(type, callee, arguments)
        twin = TWINS[callee]
        values = [self._vector(each) if twin.small else self._harmless(each) for each in arguments]
        self.draws = self.draws or twin.draws
        return self._called_for_group(twin, values) if twin.grouped else self._called_for_each_vector(twin, values)

    def _called_for_group(self, twin: Twin, values: list[str]) -> str:
        wide = self._wide("double")
        for row, value in enumerate(values):
            self._write(Operand(wide, self._value(f"getelementptr {wide}, ptr %room, i64 {row}")), value)
        left, most = Operand("i64", self._value("sub i64 %size, %first")), Operand("i64", str(GROUP))
        size, address = self._value(self._declared("i64", "llvm.smin.i64", left, most)), twin.compiled().address
        self._lines.append(f"call void inttoptr (i64 {address} to ptr)(ptr %room, i64 {size}, ptr %stream)")
        return self._read(Operand(wide, self._value(f"getelementptr double, ptr %room, i64 {RESULT}")))

    def _called_for_each_vector(self, twin: Twin, values: list[str]) -> str:
        wide, code = self._wide("double"), twin.compiled()
        whole, result = f"v{self.lanes}f64", "poison"
        for first in range(0, self.lanes, LANES):
            place, extract = Operand("i64", str(first)), f"llvm.vector.extract.v{LANES}f64.{whole}"
            parts = (self._declared(_VECTOR, extract, Operand(wide, value), place) for value in values)
            arguments = [Operand(_VECTOR, self._value(part)) for part in parts]
            if twin.draws:
                arguments.append(Operand("ptr", "%stream"))
            if twin.small:
                part = self._inlined(code, arguments)
            else:
                part = self._value(f"call {_VECTOR} inttoptr (i64 {code.address} to ptr)({_listed(arguments)})")
            insert = f"llvm.vector.insert.{whole}.v{LANES}f64"
            result = self._value(self._declared(wide, insert, Operand(wide, result), Operand(_VECTOR, part), place))
        return result

    def _inlined(self, code: Any, arguments: list[Operand]) -> str:
        """A C function is a shell that LLVM may not inline into, around one with Numba's calling convention."""
        self.linked.append(code)
        result, name = self._slot(_VECTOR), code.native_name.removeprefix("cfunc.")
        pointers = Operand("ptr", result.value), Operand("ptr", "%exception")
        self._value(self._declared("i32", f'"{name}"', *pointers, *arguments) + " alwaysinline")
        return self._read(result)

    def _called_for_each_lane(self, type: str, callee: str, arguments: list[Operand]) -> str:
        vectors = {each: self._harmless(each) for each in arguments if self._kind(each.value) == Kind.VARYING}
        result = "poison"
        for lane in range(self.lanes):
            values = []
            for each in arguments:
                if each in vectors:
                    value = self._value(f"extractelement {self._wide(each.type)} {vectors[each]}, i32 {lane}")
                else:
                    value = self._own(each.value)
                values.append(f"{each.type} {value}")
            one = self._value(f"call {type} @{callee}({', '.join(values)})")
            result = self._value(f"insertelement {self._wide(type)} {result}, {type} {one}, i32 {lane}")
        return result
