"""The numbers that a program printed."""

import collections
import math
import os
import re
from typing import IO, NamedTuple

from jaxglobal.base.text import HEAD_BYTES, encoding_of
from jaxglobal.cli._function import TrialFailed

_TAIL_BYTES = 2**16
_QUOTED = 200  # Characters of output in a message.
# The control functions of ECMA-48. After these, what follows does not continue the same line:
_MOVES = re.compile(r"\x1b(\[[0-9;]*[ABD-Hadefu`]|\[[12][JK]|[8DEMc])|\r*\n|[\r\f]")
_FORWARD = re.compile(r"\x1b\[\d*C")
# Titles and links, colours and modes, character sets and other short escapes; then a byte-order
# mark, the padding of a C string, the bell, shifts of character set, and DOS's end of file.
_INVISIBLE = re.compile(
    r"\x1b[\]PX^_][^\x07\x1b\n]*(\x07|\x1b\\)|(\x1b\[|\x9b)[0-?]*[ -/]*[@-~]|\x1b[ -/]*[0-~]"
    r"|[\ufeff\x00\x07\x0e\x0f\x1a]"
)
# Bytes that are not UTF-8 are taken for Western letters.
_LEGACY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([edq][+-]?\d+)?", re.ASCII | re.IGNORECASE)
_FORTRAN = re.compile(r"([+-]?\d?\.\d+)([+-]\d{3})", re.ASCII)  # No room for the E: 0.15-100.
# A number as any locale writes it: with a decimal comma, with groups of three digits, or plainly.
_WRITTEN = re.compile(
    r"""[-+\u2212]? (?:
        (?<![\d.]) (?<!\d,) (?P<local>
            (?:\d+ | \d{1,3} (?:[.'\u2019\xa0\u2009\u202f]\d{3})+) , \d+
            | \d{1,3} (?:[,'_\u2019\xa0\u2009\u202f]\d{3})+ (?:\.\d*)?
            | \d{1,3} (?:\.\d{3}){2,}
        ) (?![.,]?\d)
        | \d?\.\d+ [-+]\d{3} (?![\d.]) | \d+\.?\d* | \.\d+
    ) (?:[edq][-+\u2212]?\d+)?""",
    re.ASCII | re.IGNORECASE | re.VERBOSE,
)
# A pattern that names the comma or the dash beside its group means it as a separator.
_COMMA = re.compile(r"\[\^[^\]]*,|,(\\s[*?]| [*?])?[()]|\)(\\s[*?]| [*?])?,")
_DASH = re.compile(r"-\??\(")
_NOT_FINITE = re.compile(
    r"[+-]?([qs]?nan[qs]?(\(\w*\))?|inf(inity)?|1\.#(inf|ind|[qs]nan)\d*)", re.ASCII | re.IGNORECASE
)


class Misread(TrialFailed):
    """The output has no number where one should be. NaN is a number in this sense."""


class Reader(NamedTuple):
    """Where in a run's output its value and its constraints are."""

    file: str | None = None  # By default, standard output.
    value: re.Pattern[str] | None = None  # By default, the last line.
    constraints: tuple[re.Pattern[str], ...] = ()

    @property
    def is_private(self) -> bool:
        """Whether the file lies in a trial's own folder."""
        path = os.path.normpath(self.file or "")
        return not os.path.isabs(path) and path.split(os.sep)[0] != os.pardir

    def read(self, output: IO[bytes]) -> tuple[list[float], float]:
        """The constraints and the value, which an infeasible run need not have."""
        lines = _text_from(output, 0).split("\n") if self.value or self.constraints else []
        text = "\n".join(map(str.rstrip, lines))  # Padding would keep `$` from matching.
        limits = [_pick(pattern, text) for pattern in self.constraints]
        try:
            return limits, _pick(self.value, text) if self.value else parse_value(last_line(output))
        except TrialFailed:
            if max(limits, default=0) > 0:
                return limits, math.nan
            raise


def last_line(output: IO[bytes]) -> str:
    """The last line of a file that is not blank, trimmed; empty if there is none."""
    end, reach = output.seek(0, os.SEEK_END), _TAIL_BYTES
    while True:
        start = max(end - reach, 0) // 4 * 4
        _, earlier, line = _text_from(output, start).rstrip().rpartition("\n")
        if earlier or not start:  # Otherwise the line may begin further back.
            return line.strip()
        reach *= 16


def parse_value(line: str, what: str = "the last line of the output") -> float:
    """The one finite number that is all of `line`. Anything else fails the trial."""
    if not line:
        raise Misread("the program printed nothing")
    text = line.replace("\N{MINUS SIGN}", "-")
    if match := _FORTRAN.fullmatch(text):
        text = "e".join(match.groups())
    is_number = _NUMBER.fullmatch(text)
    if is_number and math.isfinite(value := float(re.sub("[dqDQ]", "e", text))):
        return value
    if is_number or _NOT_FINITE.fullmatch(text):
        raise TrialFailed(f"{what} is not finite: {quoted(line)}")
    raise Misread(f"{what} is not one number: {quoted(line)}")


def quoted(line: str) -> str:
    return repr(line if len(line) <= _QUOTED else line[:_QUOTED] + "...")


def _pick(pattern: re.Pattern[str], text: str) -> float:
    """The first group of the last match."""
    name, last = f"'{pattern.pattern}'", collections.deque(pattern.finditer(text), maxlen=1)
    if not last:
        end = text.rstrip()[-_QUOTED:]
        shown = f"the output ends with {end!r}" if end else "the output is empty"
        raise Misread(f"nothing matches {name}: {shown}")
    match = last[0]
    if not (number := (match[1] or "").strip()):
        raise Misread(f"the first group of {name} is empty in {quoted(match[0])}")
    value = parse_value(number, f"the first group of {name}")
    if whole := _cut_short(match, number):
        raise Misread(f"{name} takes only {number!r} of {quoted(whole)}; (\\S+) takes it all")
    return value


def _cut_short(match: re.Match[str], number: str) -> str | None:
    """The longer number in the output of which the first group, `number`, is only a part."""
    text, pattern = match.string, match.re.pattern
    start = text.index(number, match.start(1))
    end = start + len(number)
    for written in _WRITTEN.finditer(text, text.rfind("\n", 0, start) + 1):
        if written.start() >= end:
            break
        if written.end() <= start:
            continue
        before, after = text[written.start() : start], text[end : written.end()]
        if _COMMA.search(pattern) and written["local"]:
            before, after = before.rpartition(",")[2], after.partition(",")[0]
        if before not in ("", "+", "-" * bool(_DASH.search(pattern))) or after not in ("", "."):
            return written[0]
    return None


def _text_from(output: IO[bytes], start: int) -> str:
    """A file from this byte on as a terminal shows it, with one kind of line end."""
    output.seek(0)
    encoding = encoding_of(output.read(HEAD_BYTES))
    output.seek(start)
    text = encoding.decode(output.read())
    text = text if text.isascii() else text.translate(_LEGACY)
    text = _INVISIBLE.sub("", _FORWARD.sub(" ", _MOVES.sub("\n", text)))
    return "\n".join(map(_overtyped, text.split("\n"))) if "\b" in text else text


def _overtyped(line: str) -> str:
    """A backspace moves left, and what comes next takes the place of what was there."""
    shown: list[str] = []
    column = 0
    for letter in line:
        if letter == "\b":
            column = max(column - 1, 0)
        else:
            shown[column : column + 1], column = letter, column + 1
    return "".join(shown)
