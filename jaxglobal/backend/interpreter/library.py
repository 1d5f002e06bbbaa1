"""The kernels as machine code."""

import ctypes
from typing import Any

import numpy as np

from jaxglobal.backend.interpreter import kernels


def llvmlite_version() -> str | None:
    """Import llvmlite. None if it is not installed, or cannot be loaded."""
    try:
        import llvmlite.binding
    except (ImportError, OSError):
        return None
    return llvmlite.__version__


def build() -> bytes:
    """An object file for this processor."""
    llvm, machine = _llvm()
    module = llvm.parse_assembly(kernels.source())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()  # It puts the totals of `fold` in registers.
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return machine.emit_object(module)


class Library:
    """An object file, loaded.

    Attributes:
        addresses: of the kernels, in the order of their `NAMES`.
        run: takes the address of a `jump` instruction, and returns at a `stop`.
    """

    def __init__(self, code: bytes) -> None:
        llvm, machine = _llvm()
        self._engine = engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        if not (table := engine.get_global_value_address("kernels")):
            raise RuntimeError("the object file holds no kernels")
        self.addresses = np.array((ctypes.c_int64 * len(kernels.NAMES)).from_address(table))
        self.run = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address("jump"))


def _llvm() -> tuple[Any, Any]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return llvm, target.create_target_machine(cpu, features, opt=1, jit=True)
