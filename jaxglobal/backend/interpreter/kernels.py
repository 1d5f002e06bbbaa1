"""The kernels, in LLVM's IR. None depends on a shape, so a machine compiles them only once.

An instruction is a row of 64-bit words: its kernel's address, and then what the kernel's
docstring lists. Each kernel ends by jumping to the next instruction's.
"""

import contextlib
from collections.abc import Callable, Iterator

from jaxglobal.backend.interpreter.formulas import (
    FORMULAS,
    FROM_LIBM,
    SAME_AS,
    TYPES,
    Formula,
    identity,
    literal,
)
from jaxglobal.backend.interpreter.ir import LANES, Kernel, vector_of

TILE = 4  # The rows of a matrix product that are added up at once.
SHORT_RUNS = 1, 4, 8  # Numbers of bytes that are moved without a call to the C library.

# A kernel with loops takes six times as long to compile as one for a single element, so only the
# formulas that searches apply to whole arrays have one.
_FLOAT_FOLDS = "add add_product max min"
_FLOAT_MAPS = """sub sub_product mul div neg abs sqrt floor exp eq ne lt le eq_or_nan select to_f4
    to_f8 to_i4"""
_FOLDS = {"f4": _FLOAT_FOLDS, "f8": _FLOAT_FOLDS, "i4": "add max min", "b1": "and or"}
_MAPS = {
    "f4": _FLOAT_MAPS,
    "f8": _FLOAT_MAPS,
    "i4": "sub mul and or xor shift_left shift_right_logical shift_right_arithmetic eq ne lt le "
    "select to_b1 to_i4 to_f4 to_f8",
    "u4": "lt to_f4 to_f8",
    "i8": "add eq lt le select to_i8",
    "b1": "xor eq select to_b1 to_i4 to_f4 to_f8",
}

# `compare` orders two rows by the first word in which they differ.
_SORT = """
declare void @qsort(ptr, i64, i64, ptr)
define internal i32 @compare(ptr %a, ptr %b) nounwind {
entry:
  %same = icmp eq ptr %a, %b
  br i1 %same, label %equal, label %next
next:
  %at = phi i64 [0, %entry], [%after, %next]
  %after = add i64 %at, 1
  %p = getelementptr i64, ptr %a, i64 %at
  %q = getelementptr i64, ptr %b, i64 %at
  %x = load i64, ptr %p
  %y = load i64, ptr %q
  %tie = icmp eq i64 %x, %y
  br i1 %tie, label %next, label %differ
differ:
  %less = icmp slt i64 %x, %y
  %order = select i1 %less, i32 -1, i32 1
  ret i32 %order
equal:
  ret i32 0
}
"""


def source() -> str:
    """The whole library."""
    parts = [_SORT, "define void @stop(ptr %pc) nounwind { ret void }"]
    for count, names in FROM_LIBM.items():
        for suffix, real in ("f", "float"), ("", "double"):
            parameters = ", ".join([real] * count)
            parts += [f"declare {real} @{name}{suffix}({parameters})" for name in names.split()]
    for name, write, arguments in _catalogue():
        kernel = Kernel(name)
        write(kernel, *arguments)
        parts.append("\n".join(kernel.lines) + "\n}")
    table = ", ".join(f"ptr @{name}" for name in NAMES)
    return "\n".join([*parts, f"@kernels = constant [{len(NAMES)} x ptr] [{table}]"])


def _catalogue() -> Iterator[tuple[str, Callable[..., None], tuple]]:
    for name in dict.fromkeys(SAME_AS.values()):
        yield f"one_{name}", _one, (FORMULAS[name],)
    for code, names in _MAPS.items():
        folded = _FOLDS.get(code, "").split()
        for name in *names.split(), *folded:
            yield f"map_{SAME_AS[f'{name}_{code}']}", _map, (FORMULAS[f"{name}_{code}"],)
        for name in folded:
            yield f"fold_{SAME_AS[f'{name}_{code}']}", _fold, (name, FORMULAS[f"{name}_{code}"])
    for code in "f4", "f8":
        yield f"matmul_{code}", _matmul, (code,)
    for run in (*SHORT_RUNS, 0):
        yield f"gather_{run}", _index, (run, True)
        yield f"scatter_{run}", _index, (run, False)
    for write in _move, _sort, _jump, _unless, _again:
        yield write.__name__[1:], write, ()


def _one(k: Kernel, formula: Formula) -> None:
    """The addresses of the result and of the operands, which are single elements."""
    result, *operands = k.words("p" * (1 + len(formula.operands)))
    values = [k.load(code, 1, at) for code, at in zip(formula.operands, operands, strict=True)]
    k.store(formula.result, 1, k.apply(formula, 1, values), result)
    k.go(k.word(2 + len(operands)))


@contextlib.contextmanager
def _rows(k: Kernel, formula: Formula) -> Iterator[tuple[str, str, list[tuple[str, str, str]]]]:
    """The words of `map` and `fold`, and their outer loop. It yields each array's current row.

    They begin like those of `one`. Then come the number of rows, how many elements of a row go in
    lanes, how many it has, and for each array the bytes between its rows and between its elements.
    """
    codes = formula.result, *formula.operands
    rows, in_lanes, length = k.words("nnn", 1 + len(codes))
    with k.loop(0, rows) as row:
        arrays = []
        for number, (code, start) in enumerate(zip(codes, k.words("p" * len(codes)), strict=True)):
            stride, step = k.words("nn", 4 + len(codes) + 2 * number)
            arrays.append((code, k.moved(start, row, stride), step))
        yield in_lanes, length, arrays
    k.go(k.word(4 + 3 * len(codes)))


def _map(k: Kernel, formula: Formula) -> None:
    with _rows(k, formula) as (in_lanes, length, ((code, result, step), *operands)):
        for start, stop, lanes in (0, in_lanes, LANES), (in_lanes, length, 1):
            with k.loop(start, stop, lanes) as at:
                values = [k.read(kind, lanes, row, at, gap) for kind, row, gap in operands]
                k.store(code, lanes, k.apply(formula, lanes, values), k.moved(result, at, step))


def _fold(k: Kernel, operation: str, formula: Formula) -> None:
    """`map`, with one element for each row of the result and of the first operand."""
    code = formula.result
    merge = FORMULAS[f"{operation.removesuffix('_product')}_{code}"]
    totals = {lanes: k(f"alloca {vector_of(code, lanes)}") for lanes in (1, LANES)}
    neutral = literal(identity(operation, code), code)

    def add_up(start: int | str, stop: str, lanes: int) -> str:
        with k.loop(start, stop, lanes) as at:
            values = [k.read(kind, lanes, row, at, gap) for kind, row, gap in operands]
            total = k.apply(formula, lanes, [k.load(code, lanes, totals[lanes]), *values])
            k.store(code, lanes, total, totals[lanes])
        return k.load(code, lanes, totals[lanes])

    with _rows(k, formula) as (in_lanes, length, ((_, result, _), (_, initial, _), *operands)):
        k.store(code, 1, first := k.load(code, 1, initial), totals[1])
        with k.only_if(k(f"icmp ne i64 {in_lanes}, 0")):
            k.store(code, LANES, f"splat ({TYPES[code]} {neutral})", totals[LANES])
            total, half = add_up(0, in_lanes, LANES), LANES
            while half := half // 2:
                turned = k.shuffle(code, total, range(half, half + LANES))
                total = k.apply(merge, LANES, [total, turned])
            k.store(code, 1, k.apply(merge, 1, [first, k.shuffle(code, total, [0])]), totals[1])
        k.store(code, 1, add_up(in_lanes, length, 1), result)


def _matmul(k: Kernel, code: str) -> None:
    """C, A and B in C = A B; the rows of C, its columns, and the terms of a sum; the bytes between
    the rows of C, the rows of A, the columns of A and the rows of B.

    C is at least one tile, and the last tiles overlap the others.
    """
    c, a, b, rows, columns, terms, c_row, a_row, a_step, b_row = k.words("pppnnnnnnn")
    totals = [k(f"alloca {vector_of(code, LANES)}") for _ in range(TILE)]
    with k.loop(0, rows, TILE) as i, k.loop(0, columns, LANES) as j:
        top = k(f"call i64 @llvm.smin(i64 {i}, i64 {k(f'sub i64 {rows}, {TILE}')})")
        left = k(f"call i64 @llvm.smin(i64 {j}, i64 {k(f'sub i64 {columns}, {LANES}')})")
        tile = {k(f"add i64 {top}, {at}"): total for at, total in enumerate(totals)}
        for total in totals:
            k.store(code, LANES, "zeroinitializer", total)
        with k.loop(0, terms) as term:
            line = k.load(code, LANES, k.moved(k.moved(b, left, code[1]), term, b_row))
            for row, total in tile.items():
                factor = k.load(code, LANES, k.moved(k.moved(a, row, a_row), term, a_step))
                values = [k.load(code, LANES, total), k.shuffle(code, factor, [0] * LANES), line]
                k.store(code, LANES, k.apply(FORMULAS[f"add_product_{code}"], LANES, values), total)
        for row, total in tile.items():
            place = k.moved(k.moved(c, row, c_row), left, code[1])
            k.store(code, LANES, k.load(code, LANES, total), place)
    k.go(k.word(11))


def _index(k: Kernel, run: int, gathers: bool) -> None:
    """The number of rows; the rows, the table, the int32 indices and their step; the table's last
    index and its stride; the bytes of a row. A gather clips an index, and a scatter drops it.
    """
    count, rows, table, indices, step, last, stride, size = k.words("npppnnnn")
    length = str(run or size)
    with k.loop(0, count) as at:
        index = k(f"sext i32 {k(f'load i32, ptr {k.moved(indices, at, step)}')} to i64")
        row = k.moved(rows, at, length)
        if gathers:
            index = k(f"call i64 @llvm.smax(i64 {index}, i64 0)")
            index = k(f"call i64 @llvm.smin(i64 {index}, i64 {last})")
            _copy(k, row, k.moved(table, index, stride), length)
        else:
            with k.only_if(k(f"icmp ule i64 {index}, {last}")):
                _copy(k, k.moved(table, index, stride), row, length)
    k.go(k.word(9))


def _copy(k: Kernel, target: str, origin: str, length: str) -> None:
    k.do(f"call void @llvm.memmove(ptr {target}, ptr {origin}, i64 {length}, i1 false)")


def _move(k: Kernel) -> None:
    """Where to, where from, and the number of bytes."""
    _copy(k, *k.words("ppn"))
    k.go(k.word(4))


def _sort(k: Kernel) -> None:
    """Rows of int64, no two of them alike; their number; the bytes of each."""
    k.do("call void @qsort(ptr {}, i64 {}, i64 {}, ptr @compare)".format(*k.words("pnn")))
    k.go(k.word(4))


def _jump(k: Kernel) -> None:
    """An instruction."""
    k.go(*k.words("p"))


def _unless(k: Kernel) -> None:
    """An instruction, and a flag: it jumps there if the flag is false."""
    target, flag = k.words("pp")
    with k.only_if(k(f"icmp eq i8 {k(f'load i8, ptr {flag}')}, 0")):
        k.go(target)
    k.go(k.word(3))


def _again(k: Kernel) -> None:
    """A loop around one instruction, whose first words it moves along, and in the end restores.

    The words are that instruction, the number of turns, a counter, the number of arrays, and their
    strides.
    """
    target, turns, counter, count = k.words("pnnn")
    done = k(f"add i64 {counter}, 1")
    more = k(f"icmp slt i64 {done}, {turns}")
    k.do(f"store i64 {k(f'select i1 {more}, i64 {done}, i64 0')}, ptr {k.word(3)}")
    forward, strides = k(f"select i1 {more}, i64 1, i64 {k(f'sub i64 0, {counter}')}"), k.word(5)
    with k.loop(0, count) as at:
        word = k.word(at, k.word(1, target))
        stride = k(f"load i64, ptr {k.word(at, strides)}")
        k.do(f"store ptr {k.moved(k(f'load ptr, ptr {word}'), forward, stride)}, ptr {word}")
    with k.only_if(more):
        k.go(target)
    k.go(k.word(count, strides))


NAMES = dict.fromkeys(["stop", *(name for name, _, _ in _catalogue())])
