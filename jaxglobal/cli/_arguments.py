"""The command line's grammar."""

import argparse
import re
from typing import Any, NoReturn

from jaxglobal import __version__
from jaxglobal.cli._solve import METHODS

_NEGATIVE = re.compile(r"-([\d.]|inf)")
_EPILOG = """\
variables:
  LOW:HIGH                a real variable; NAME=LOW:HIGH gives it a name
  NAME=LOW:HIGH:log       on a logarithmic scale
  NAME=LOW:HIGH:int       an integer; also :int:log
  NAME=choice:A,B,C       one of several options

examples:
  %(prog)s model.py:loss --bounds -5:5 -5:5 --max-trials 200
  %(prog)s --bounds a=0:1 n=1:8:int --timeout 60 -- ./simulate --alpha={a} {n}
  %(prog)s --bounds a=0:1 --template in.txt --read out.txt --value 'drag = (\\S+)' -- ./run in.txt

exit codes:
  0 a feasible point was found, 1 none was, 2 bad input or file, 3 the function raised,
  130 interrupted
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")


def parse(argv: list[str]) -> argparse.Namespace:
    """The options, with what follows `--` as `program`."""
    split = argv.index("--") if "--" in argv else len(argv)
    # argparse takes -5:5 and -1e-3 for flags, unless they begin with a space.
    own = [f" {word}" if _NEGATIVE.match(word) else word for word in argv[:split]]
    options = _parser().parse_args(own)
    options.program = argv[split + 1 :]
    return options


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxglobal", description="Deterministic global optimisation.")
    parser.add_argument("--version", action="version", version=f"jaxglobal {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, extreme in ("minimize", "minimum"), ("maximize", "maximum"):
        summary = f"find the global {extreme} of a Python function or of a program"
        _add_search(
            commands.add_parser(
                name,
                help=summary,
                description=summary,
                usage="%(prog)s FILE.py:FUNCTION --bounds VARIABLE... [options]\n"
                "       %(prog)s --bounds VARIABLE... [options] -- PROGRAM ARGUMENT...",
                epilog=_EPILOG,
                formatter_class=argparse.RawDescriptionHelpFormatter,
            )
        )
    summary = "write one HTML page about a checkpoint, even while its run is going"
    report = commands.add_parser("report", help=summary, description=summary)
    report.add_argument("checkpoint", metavar="CHECKPOINT")
    report.add_argument("-o", "--output", metavar="FILE", help="by default CHECKPOINT.html")
    report.add_argument("--watch", action="store_true", help="keep the page current, until Ctrl-C")
    _add_common(report)
    return parser


def _add_search(parser: argparse.ArgumentParser) -> None:
    def flag(name: str, metavar: str, text: str, **more: Any) -> None:
        parser.add_argument(name, metavar=metavar, help=text, **more)

    def switch(name: str, text: str) -> None:
        parser.add_argument(name, action="store_true", help=text)

    several: dict[str, Any] = {"nargs": "+", "action": "extend", "type": str.strip}
    repeated: dict[str, Any] = {"action": "append", "default": []}
    flag("function", "FILE.py:FUNCTION", "the objective; also MODULE:FUNCTION", nargs="?")
    flag("--bounds", "VARIABLE", "the variables, as described below", required=True, **several)
    flag("--max-trials", "N", "the budget; by default 1000 a variable", type=float)
    flag(
        "--max-time",
        "SECONDS",
        "stop after this time, and end any program still running",
        type=float,
    )
    flag("--target", "VALUE", "stop at a value this good", type=float)
    flag("--x0", "VALUE", "a point to try first, in the order of --bounds", **several)
    flag("--method", "NAME", f"one of {', '.join(METHODS)}", choices=METHODS, default="hybrid")
    flag("--option", "NAME=VALUE", "an option of the method; may be repeated", **repeated)
    parser.add_argument(
        "--noise",
        action=argparse.BooleanOptionalAction,
        help="whether the values are noisy; by default up to two repeated trials find out",
    )
    flag("--workers", "N", "trials to run at once; -1 for one a core", type=int)
    flag("--batch-size", "N", "trials per iteration", type=int)
    flag("--checkpoint", "FILE", "keep every trial here; the same command continues from it")
    flag("--warm-start", "FILE", "begin with the trials of this checkpoint that fit --bounds")
    switch("--retry-failed", "run the checkpoint's failed trials again")
    switch("--widen", "go on from a checkpoint whose bounds lie within these")
    flag("--timeout", "SECONDS", "a program's time limit for each trial", type=float)
    flag("--template", "FILE", "an input file with placeholders; may be repeated", **repeated)
    flag("--read", "FILE", "the file that the program writes its output to")
    flag("--value", "REGEX", "its first group, in the last match, is the value", type=_pattern)
    limit = "likewise for a value that must be <= 0; may be repeated"
    flag("--constraint-value", "REGEX", limit, type=_pattern, **repeated)
    flag("--keep", "FOLDER", "keep the folder of every trial here")
    flag("--constraint", "FILE.py:FUNCTION", "g(x) <= 0; may be repeated", **repeated)
    flag("--catch", "EXCEPTION", "a function's exception that makes a failed trial", **repeated)
    switch("--jit", "compile the function, which is written in JAX, with the search")
    switch("--json", "print the result as JSON")
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar; by default on a terminal",
    )
    _add_common(parser)


def _pattern(word: str) -> re.Pattern[str]:
    word = word[1:] if word.startswith(" ") and _NEGATIVE.match(word, 1) else word
    try:
        pattern = re.compile(word, re.MULTILINE)
    except re.error as error:
        raise argparse.ArgumentTypeError(f"'{word}' is no regular expression: {error}") from None
    if not pattern.groups:
        raise argparse.ArgumentTypeError(
            f"'{word}' needs a group, in parentheses around the number, as in 'drag = (\\S+)'"
        )
    return pattern


def _add_common(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--csv", metavar="FILE", help="write every trial to a CSV file")
    parser.add_argument("--traceback", action="store_true", help="show an error's traceback")
