"""The number that a program printed."""

import codecs
import math
import os
import re
from typing import IO

from jaxglobal.cli._function import TrialFailed

_TAIL_BYTES = 2**16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# A terminal's colours, a byte-order mark, the padding of a C string, and DOS's end of file.
_INVISIBLE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\ufeff\x00\x1a]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([edq][+-]?\d+)?", re.ASCII | re.IGNORECASE)
_FORTRAN = re.compile(r"([+-]?\d?\.\d+)([+-]\d{3})", re.ASCII)  # No room for the E: 0.15-100.
_NOT_FINITE = re.compile(
    r"[+-]?([qs]?nan[qs]?(\(\w*\))?|inf(inity)?|1\.#(inf|ind|[qs]nan)\d*)", re.ASCII | re.IGNORECASE
)


def last_line(output: IO[bytes]) -> str:
    """The last line of a file that is not blank, trimmed; empty if there is none."""
    output.seek(0)
    head = output.read(4)
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "utf-8")
    end, reach = output.seek(0, os.SEEK_END), _TAIL_BYTES
    while True:
        start = output.seek(max(end - reach, 0) // 4 * 4)
        text = _INVISIBLE.sub("", output.read().decode(encoding, "replace")).rstrip()
        *earlier, line = re.split("[\r\n]", text)
        if earlier or not start:  # Otherwise the line may begin further back.
            return line.strip()
        reach *= 16


def parse_value(line: str) -> float:
    """The one finite number that is all of `line`. Anything else fails the trial."""
    if not line:
        raise TrialFailed("the program printed nothing")
    text = line.replace("\N{MINUS SIGN}", "-")
    if match := _FORTRAN.fullmatch(text):
        text = "e".join(match.groups())
    is_number = _NUMBER.fullmatch(text)
    if is_number and math.isfinite(value := float(re.sub("[dqDQ]", "e", text))):
        return value
    wrong = "not finite" if is_number or _NOT_FINITE.fullmatch(text) else "not one number"
    raise TrialFailed(f"the last line of the output is {wrong}: {quoted(line)}")


def quoted(line: str) -> str:
    return repr(line if len(line) <= 200 else line[:200] + "...")
