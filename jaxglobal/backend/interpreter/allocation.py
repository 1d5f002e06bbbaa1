"""Where buffers lie. A copy and its source share their memory wherever that changes no result.

This is how a table is written in place, and how a loop keeps its state without moving it. The
rule is that of Chaitin, "Register allocation and spilling via graph coloring": two buffers clash
if one is written while the other is still needed.
"""

import collections
from collections.abc import Iterable

from jaxglobal.backend.interpreter.instruction import Instruction
from jaxglobal.backend.interpreter.views import Buffer

Clashes = dict[Buffer, set[Buffer]]

_ALIGNMENT = 8
CACHE_LINE = 64


def placed(start: int, size: int) -> int:
    """The first good place for `size` bytes, from `start` on."""
    alignment = CACHE_LINE if size >= CACHE_LINE else _ALIGNMENT
    return -(-start // alignment) * alignment


def allocate(
    instructions: list[Instruction], results: set[Buffer], segment: int
) -> tuple[list[Instruction], int]:
    """Put buffers that have no place into `segment`. Return the instructions left, and its size.

    Of the buffers that have a place, only the `results` may meanwhile hold something else. Fixed
    buffers are left alone.
    """
    instructions, clashes = needed(instructions, results)
    leaders = _merge(instructions, clashes, results)
    size = _pack(instructions, leaders, segment)
    for buffer, leader in leaders.items():
        buffer.segment, buffer.start = leader.segment, leader.start

    def idle(each: Instruction) -> bool:
        return bool(each.source and each.target and leaders[each.source] is leaders[each.target])

    return [each for each in instructions if not idle(each)], size


def needed(instructions: list[Instruction], results: set[Buffer]) -> tuple[list, Clashes]:
    """The instructions that `results` depend on, and what clashes with either end of a copy."""
    live_at: dict[Instruction, set[Buffer]] = collections.defaultdict(set)
    ends = {end for each in instructions if each.source for end in (each.source, each.target)}
    while True:  # Each pass learns what the next iteration of one more loop needs.
        before = sum(map(len, live_at.values()))
        _sweep(instructions, results, live_at, {})
        if sum(map(len, live_at.values())) == before:
            clashes: Clashes = {end: set() for end in ends if end}
            return _sweep(instructions, results, live_at, clashes), clashes


def _sweep(
    instructions: list[Instruction], results: set[Buffer], live_at: dict, clashes: Clashes
) -> list[Instruction]:
    """Go backwards, with the buffers whose contents are still to be read."""
    live, kept = set(results), []
    for each in reversed(instructions):
        if (target := each.target) is not None:
            if target not in live:
                continue
            live.remove(target)
            if target in clashes:
                clashes[target].update(live - {each.source} if each.source else live, each.apart)
        elif each.kernel is None:
            live_at[each] = live.copy()
        elif each.kernel == "jump":
            live = live_at[each.words[0]].copy()
        else:
            live |= live_at[each.words[0]]
        live.update(each.reads)
        kept.append(each)
    return kept[::-1]


def _merge(
    instructions: list[Instruction], clashes: Clashes, writable: set[Buffer]
) -> dict[Buffer, Buffer]:
    """For each buffer that shares its memory, the one whose place it takes."""
    groups = {buffer: [buffer] for buffer in clashes}
    # From the last on, so that a copy which must stay is one at the start of a branch or loop.
    for each in reversed(instructions):
        if each.source is None or each.target is None:
            continue
        first, second = groups[each.source], groups[each.target]
        if second[0].segment is not None or (first[0].segment is None and len(second) > len(first)):
            first, second = second, first
        leader, other = first[0], second[0]
        taken = leader.segment is not None and leader not in writable
        if first is second or taken or other.segment is not None:
            continue
        if clashes[leader].isdisjoint(second) and clashes[other].isdisjoint(first):
            first += second
            clashes[leader] |= clashes.pop(other)
            groups.update(dict.fromkeys(second, first))
    return {buffer: group[0] for buffer, group in groups.items()}


def _pack(instructions: list[Instruction], leaders: dict[Buffer, Buffer], segment: int) -> int:
    """A buffer takes the place of one of its size whose life has ended."""
    births: dict[Buffer, int] = {}
    deaths: dict[Buffer, int] = {}
    heads: dict[Instruction, int] = {}
    touched: list[Iterable[Buffer]] = []
    for time, each in enumerate(instructions):
        buffers = [leaders.get(a, a) for a in (*each.reads, each.target) if a and not a.fixed]
        if each.kernel is None:
            heads[each] = time
        elif each.kernel == "jump" and (head := heads.get(each.words[0])) is not None:
            # What a loop uses, and has not made, must last for all its iterations.
            buffers = [a for some in touched[head:] for a in some if births[a] < head]
        for buffer in buffers:
            births.setdefault(buffer, time)
            deaths[buffer] = time
        touched.append(buffers)

    free: dict[int, list[int]] = collections.defaultdict(list)
    dying = sorted((a for a in deaths if a.segment is None), key=deaths.__getitem__, reverse=True)
    size = 0
    for buffer in [a for a in births if a.segment is None]:
        while deaths[dying[-1]] < births[buffer]:
            dead = dying.pop()
            free[dead.size].append(dead.start)
        if not free[buffer.size]:
            free[buffer.size].append(start := placed(size, buffer.size))
            size = start + buffer.size
        buffer.segment, buffer.start = segment, free[buffer.size].pop()
    return size
