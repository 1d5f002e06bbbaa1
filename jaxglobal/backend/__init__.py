"""Everything that depends on how a program is run, or on a private name of JAX or XLA.

The rest of the package imports only the names below, and never asks which back end it is traced
for. There are three: XLA as usual, XLA with a whole loop in one CPU kernel, and our interpreter.

- For the search's code: the array operations of `operations`, `selection`, `writing` and `rows`,
  and the loops of `staging`.
- To run a program: `translation` for the interpreter, `Executable` and `kernel` for XLA, and
  `on_host` for a small computation.
- To trace and read the user's functions: `settings`, `conversions`, `jaxprs`, `restaging` and
  `Fingerprint`.
"""

from jaxglobal.backend import (
    conversions,
    forks,
    jaxprs,
    kernel,
    restaging,
    settings,
    staging,
    translation,
)
from jaxglobal.backend.cache import source_digest
from jaxglobal.backend.collector import collector_paused
from jaxglobal.backend.executable import Executable, quick_build
from jaxglobal.backend.fingerprint import Fingerprint
from jaxglobal.backend.host import host_device
from jaxglobal.backend.interpreter.bytecode import Block, Linked, types_of
from jaxglobal.backend.interpreter.views import Unsupported
from jaxglobal.backend.on_host import on_host, without_compiling
from jaxglobal.backend.operations import (
    LIBRARY_SIZE,
    fold,
    gram,
    library_or_loop,
    materialised,
    matmul,
    shared_condition,
    sum_over,
    sums_before,
    vmap_or_loop,
)
from jaxglobal.backend.packing import Packing
from jaxglobal.backend.primitive import by_platform
from jaxglobal.backend.rows import over_rows
from jaxglobal.backend.selection import first_best, peak, top
from jaxglobal.backend.threads import on_a_thread
from jaxglobal.backend.translation import Trace, Translation
from jaxglobal.backend.writing import with_batch_axis, write_rows

__all__ = [
    "LIBRARY_SIZE",
    "Block",
    "Executable",
    "Fingerprint",
    "Linked",
    "Packing",
    "Trace",
    "Translation",
    "Unsupported",
    "by_platform",
    "collector_paused",
    "conversions",
    "first_best",
    "fold",
    "forks",
    "gram",
    "host_device",
    "jaxprs",
    "kernel",
    "library_or_loop",
    "materialised",
    "matmul",
    "on_a_thread",
    "on_host",
    "over_rows",
    "peak",
    "quick_build",
    "restaging",
    "settings",
    "shared_condition",
    "source_digest",
    "staging",
    "sum_over",
    "sums_before",
    "top",
    "translation",
    "types_of",
    "vmap_or_loop",
    "with_batch_axis",
    "without_compiling",
    "write_rows",
]
