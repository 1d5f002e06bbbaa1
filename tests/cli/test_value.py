"""What programs print, read as a value."""

import io
import math
import re

import pytest

from jaxglobal.cli._function import TrialFailed
from jaxglobal.cli._value import Misread, Reader, last_line, parse_value


def read(output):
    return parse_value(last_line(io.BytesIO(output)))


@pytest.mark.parametrize(
    ("output", "value"),
    [
        (b"1.5", 1.5),
        (b"step 1\r\n \t-1.5 \r\n\r\n  \n", -1.5),
        (b"50%\r100%\r2\n", 2),
        (b"  1.5D+00\n", 1.5),
        (b"+.25d-1\n", 0.025),
        (b"3.\n", 3),
        (b"0.15-100\n", 0.15e-100),
        (b"\xef\xbb\xbf1.5\n", 1.5),
        (b"caf\xe9\n1.5\n\x1a", 1.5),
        (b"\x1b[32m1.5\x1b[0m\n", 1.5),
        (b"\x1b[32m1.5\x1b(B\x1b[m\n", 1.5),
        (b"\x1b]0;run 2\x07\x1b[38:5:2m1.5\x1b[m\x0f\x1b[?25h\x1b[2 q\x1b>\n", 1.5),
        (b"\x1b]8;;file:1\x1b\\1.\x1b[K5\x1b]8;;\x1b\\\x07\n", 1.5),
        (b"99\x1b[2K\x1b[1G1.5\n", 1.5),
        (b"|\b/\b-\b1.5\n", 1.5),
        (b"1.5\xa0\n", 1.5),
        ("log\n1.5\n".encode("utf-16-be"), 1.5),
        ("1.5".encode("utf-32-le"), 1.5),
        ("log\r\n1.5\r\n".encode("utf-16"), 1.5),
        ("\N{MINUS SIGN}1.5\N{NO-BREAK SPACE}".encode(), -1.5),
        pytest.param(b"noise\n" * 10**5 + b"7" + b"\n" * 10**5, 7, id="long"),
    ],
)
def test_a_number_is_read(output, value):
    assert read(output) == value


@pytest.mark.parametrize(
    "line",
    ["1,5", "1,234.5", "1 2", "f = 1.5", "1.5 s", "1_000", "0x10", "1-2", "1e", "*****", "١٢"],
)
def test_anything_ambiguous_is_quoted(line):
    with pytest.raises(TrialFailed, match="not one number") as caught:
        read(f"3.0\n{line}\n".encode())
    assert repr(line) in str(caught.value)


@pytest.mark.parametrize("line", ["NaN", "-nan(ind)", "+Infinity", "-inf", "1.#QNAN0", "1e999"])
def test_a_value_that_is_not_finite_fails(line):
    with pytest.raises(TrialFailed, match="not finite"):
        read(line.encode())


def test_the_end_of_a_long_line_is_not_taken_for_the_line():
    with pytest.raises(TrialFailed, match="not one number"):
        read(b"error" + b" " * 10**5 + b"1\n")


def test_silence_fails():
    with pytest.raises(TrialFailed, match="printed nothing"):
        read(b" \n")


LOG = "Énergie = 9\nload -1\nÉnergie = \x1b[1m1.5D+00\x1b[m\nload -0.25\ndone\n"


def pick(output, value, *constraints):
    value, *constraints = (re.compile(each, re.MULTILINE) for each in (value, *constraints))
    return Reader(None, value, tuple(constraints)).read(io.BytesIO(output))


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "  \n"])
@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-32"])
def test_patterns_pick_their_last_match(codec, newline):
    output = LOG.replace("\n", newline).encode(codec)
    assert pick(output, r"^Énergie =(.*)$", r"load (\S+)$", r"\AÉ\D+(9)") == ([-0.25, 9], 1.5)


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        (r"drag (\S+)", r"nothing matches .* ends with .*load -0.25\\ndone'"),
        (r"= ([\d.]+)", "takes only '1.5' of '1.5D.00'"),
        (r"(d)one", "not one number: 'd'"),
        (r"(\d)?done", "is empty in 'done'"),
    ],
)
def test_a_pattern_that_finds_no_number_says_what_it_found(pattern, message):
    with pytest.raises(Misread, match=message):
        pick(LOG.encode(), pattern)


@pytest.mark.parametrize(
    ("pattern", "written"),
    [
        *((r"= ([-+.\deE]+)", each) for each in ("1,5", "-0,25e3", "1,234.5", "1.234,5", "1D3")),
        *((r"= ([\d.]+)", each) for each in ("1'234.5", "1\xa0234", "12,345,678", "0.15-100")),
        (r"= (\d+)", "1.5"),
        (r"= (\d\.\d)", "1.55"),
        (r"drag\D*([\d.]+)", "-1.5"),
        (r"drag\D*([\d.]+)", "\N{MINUS SIGN}1.5"),
        (r"drag.*(\d\.\d+)", "21.5"),
        (r"drag\D*(\d+)", ".5"),
        (r"(\d+) N", "1,5"),
        (r"([-\d.]+) N", "1.5e-3"),
    ],
)
def test_a_pattern_that_takes_part_of_a_number_quotes_the_whole(pattern, written):
    with pytest.raises(Misread, match="takes only") as caught:
        pick(f"drag = {written} N\n".encode(), pattern)
    assert repr(written) in str(caught.value)


@pytest.mark.parametrize(
    ("pattern", "line", "value"),
    [
        (r"= ([\d.]+)", "drag = 1.5, lift 2", 1.5),
        (r"= ([\d.]+)", "drag = 1.5,2.5", 1.5),
        (r"= (\d+)", "drag = 3,4,5", 3),
        (r"= (\d+)", "drag = 15.", 15),
        (r"^([^,]+)", "1,5", 1),
        (r"^(\d+),", "1,500.25", 1),
        (r",(\S+)$", "7,125.5", 125.5),
        (r",\s*(\S+)$", "1,5", 5),
        (r"drag\D*([\d.]+)", "drag +1.5m", 1.5),
        (r"drag-(\S+)", "drag-1.5", 1.5),
        (r"^(.{7})", "1.0E+00-2.0E+00", 1),
        (r"(.{8})$", "1.0E+00-2.0E+00", -2),
    ],
)
def test_a_number_beside_other_text_is_read(pattern, line, value):
    assert pick(line.encode(), pattern) == ([], value)


def test_an_infeasible_run_need_not_have_a_value():
    limits, value = pick(b"load 2\n", r"drag (\S+)", r"load (\S+)")
    assert limits == [2] and math.isnan(value)
