"""From LLVM IR to machine code, and from that to something that any Python thread has the stack to call."""

import ctypes
import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

_LIBRARY_FUNCTIONS = ("sin", "cos", "tan", "asin", "atan2", "fmod", "erf", "erfc")
_FALLBACK_FUNCTIONS = ("fma", "fmaf", "floor", "floorf", "ceil", "ceilf", "rint", "rintf")  # if not instructions
_SIGNATURE = ctypes.CFUNCTYPE(
    ctypes.c_int64, *[ctypes.c_void_p] * 4, ctypes.c_int64, *[ctypes.c_void_p] * 2, ctypes.c_int64
)
_MB = 2**20
_FITS_ANY_THREAD = _MB // 8  # a quarter of what a thread has on macOS
MAX_FRAME = 250 * _MB  # Python gives a thread on Windows less than 256 MB

T = TypeVar("T")
_stack_size_lock = threading.Lock()  # the size of new threads is one setting for the whole process


class Target(NamedTuple):
    triple: str
    processor: str = ""
    features: str = ""

    @property
    def lanes(self) -> int:
        """A vector register's float64s. Wider vectors are no faster, and take far longer to compile."""
        features = self.features.split(",")
        if "+avx512f" in features:
            return 8
        return 4 if "+avx" in features else 2


def provided(on_windows: bool) -> dict[str, tuple[str | None, str]]:
    """For each symbol that a kernel may call, the library that has it and its name there. `None` is the process."""
    library = "ucrtbase" if on_windows else None
    symbols: dict[str, tuple[str | None, str]] = {name: (library, name) for name in _FALLBACK_FUNCTIONS}
    symbols |= {f"mfcjax.{name}": (library, name) for name in _LIBRARY_FUNCTIONS}
    if on_windows:
        symbols["__chkstk"] = ("ntdll", "__chkstk")  # a large frame calls it
    return symbols


@functools.cache
def _llvm() -> Any:
    """Raises ImportError or OSError where llvmlite is missing."""
    from llvmlite import binding

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    for symbol, (file, name) in provided(os.name == "nt").items():
        if hasattr(library := ctypes.CDLL(file), name):
            binding.add_symbol(symbol, ctypes.cast(library[name], ctypes.c_void_p).value)
    return binding


def is_available() -> bool:
    try:
        _llvm()
    except (ImportError, OSError):
        return False
    return True


@functools.cache
def host() -> Target:
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system. The processor's name then implies them
        features = ""
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def _machine(target: Target, level: int) -> Any:
    family = _llvm().Target.from_triple(target.triple)
    return family.create_target_machine(target.processor, target.features, opt=level, jit=True)


def machine_code(module: str, target: Target, level: int) -> bytes:
    """An object file. The graph is optimised already, so LLVM only selects instructions and allots registers."""
    llvm = _llvm()
    # A frame is touched page by page, so that it cannot leap over the stack's guard. Windows has `__chkstk` for that.
    probing = "nounwind" if "windows" in target.triple else '"probe-stack"="inline-asm"'
    module += f"attributes #2 = {{ {probing} }}"
    with llvm.create_context() as context, llvm.parse_assembly(module, context) as parsed:
        parsed.triple = target.triple
        parsed.verify()
        return _machine(target, level).emit_object(parsed)


def loaded(code: bytes) -> Callable[..., int]:
    """The object file's `kernel`. A call releases the GIL."""
    llvm = _llvm()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(host(), 0))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    function: Any = _SIGNATURE(engine.get_function_address("kernel"))
    function.engine = engine  # which owns the memory
    return function


def call_with_stack(frame: int, call: Callable[[], T]) -> T:
    """`call()`, which needs `frame` bytes of stack: here if that is little, and else in a thread made to hold it."""
    if frame <= _FITS_ANY_THREAD:
        return call()
    outcome = Future[T]()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    with _stack_size_lock:
        # Another thread that starts meanwhile gets this size too, so it is no less than the usual 8 MB.
        usual = threading.stack_size(max(frame // _MB + 2, 8) * _MB)
        try:
            threading.Thread(target=run, name="mfcjax-frame", daemon=True).start()
        finally:
            threading.stack_size(usual)
    return outcome.result()
