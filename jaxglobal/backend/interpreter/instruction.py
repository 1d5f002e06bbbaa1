"""One step of a program, before its buffers have their places."""

from collections.abc import Sequence
from typing import Any

from jaxglobal.backend.interpreter.views import Buffer


class Instruction:
    """A kernel with its words: numbers, views for their addresses, and instructions to jump to.

    One without a kernel only marks a place, or where the life of its `target` begins.

    Attributes:
        target: the buffer that it writes. If it writes only a part, it `reads` it too.
        apart: buffers that must not share memory with the target.
        source: the buffer that the target becomes a copy of, if that is all that it does.
    """

    __slots__ = "apart", "kernel", "reads", "source", "target", "words"

    def __init__(
        self,
        kernel: str | None = None,
        words: Sequence[Any] = (),
        target: Buffer | None = None,
        reads: Sequence[Buffer] = (),
        apart: Sequence[Buffer] = (),
    ) -> None:
        self.kernel, self.words = kernel, words
        self.target, self.reads, self.apart = target, reads, apart
        self.source: Buffer | None = None
