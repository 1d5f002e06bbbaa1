"""Writing a function in LLVM's IR. llvmlite's own builder would take as long as compiling it."""

import contextlib
from collections.abc import Iterator

from jaxglobal.backend.interpreter.formulas import TYPES, Formula

LANES = 8  # On every processor, so that sums are added up in one order.


class Kernel:
    """The text of one function. Calling it adds a step, and returns the name of its value."""

    def __init__(self, name: str) -> None:
        self.lines = [f"define void @{name}(ptr %pc) nounwind {{", "entry:"]
        self.block = "entry"

    def __call__(self, step: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {step}")
        return name

    def do(self, step: str) -> None:
        self.lines.append(step)

    def begin(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self.block = block

    def word(self, at: int | str, of: str = "%pc") -> str:
        return self(f"getelementptr i64, ptr {of}, i64 {at}")

    def words(self, types: str, first: int = 1) -> list[str]:
        """Load words, each as a number (n) or a pointer (p)."""
        return [
            self(f"load {'ptr' if kind == 'p' else 'i64'}, ptr {self.word(at)}")
            for at, kind in enumerate(types, first)
        ]

    def moved(self, pointer: str, count: str, stride: str) -> str:
        return self(f"getelementptr i8, ptr {pointer}, i64 {self(f'mul i64 {count}, {stride}')}")

    def go(self, instruction: str) -> None:
        self.do(f"musttail call void {self(f'load ptr, ptr {instruction}')}(ptr {instruction})")
        self.do("ret void")

    @contextlib.contextmanager
    def only_if(self, flag: str) -> Iterator[None]:
        name = f"if{len(self.lines)}"
        self.do(f"br i1 {flag}, label %{name}, label %{name}.end")
        self.begin(name)
        yield
        if self.lines[-1] != "ret void":
            self.do(f"br label %{name}.end")
        self.begin(f"{name}.end")

    @contextlib.contextmanager
    def loop(self, start: int | str, stop: str, step: int = 1) -> Iterator[str]:
        with self.only_if(self(f"icmp slt i64 {start}, {stop}")):
            name, before = f"for{len(self.lines)}", self.block
            self.do(f"br label %{name}")
            self.begin(name)
            head = len(self.lines)
            counter = self("")  # Filled in below, when the loop's last block is known.
            yield counter
            after = self(f"add i64 {counter}, {step}")
            self.lines[head] += f"phi i64 [{start}, %{before}], [{after}, %{self.block}]"
            more = self(f"icmp slt i64 {after}, {stop}")
            self.do(f"br i1 {more}, label %{name}, label %{name}.end")
            self.begin(f"{name}.end")

    def load(self, code: str, lanes: int, pointer: str) -> str:
        return self(f"load {vector_of(code, lanes)}, ptr {pointer}, align 1")

    def store(self, code: str, lanes: int, value: str, pointer: str) -> None:
        self.do(f"store {vector_of(code, lanes)} {value}, ptr {pointer}, align 1")

    def shuffle(self, code: str, value: str, places: range | list[int]) -> str:
        vector, mask = vector_of(code, LANES), ", ".join(f"i32 {at % LANES}" for at in places)
        lanes = vector_of("i4", len(places))
        return self(f"shufflevector {vector} {value}, {vector} poison, {lanes} <{mask}>")

    def read(self, code: str, lanes: int, pointer: str, at: str, step: str) -> str:
        """Elements from `at` on. Several must be adjacent, or else all the same one."""
        value = self.load(code, lanes, self.moved(pointer, at, step))
        if lanes == 1:
            return value
        first, vector = self.shuffle(code, value, [0] * LANES), vector_of(code, lanes)
        repeated = self(f"icmp eq i64 {step}, 0")
        return self(f"select i1 {repeated}, {vector} {first}, {vector} {value}")

    def apply(self, formula: Formula, lanes: int, operands: list[str]) -> str:
        code, values = formula.operands[-1], list(operands)
        types = {"N": str(lanes), "S": TYPES[code], "B": f"<{lanes} x i1>"}
        for letter, each in ("T", code), ("R", formula.result), ("F", "b1"):
            types[letter] = vector_of(each, lanes)
        for step in formula.steps.split("; "):
            values.append(self(step.format(*values, **types)))
        return values[-1]


def vector_of(code: str, lanes: int) -> str:
    return f"<{lanes} x {TYPES[code]}>"
