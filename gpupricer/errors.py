"""The errors a user is meant to read."""


class InputError(ValueError):
    """A trade, a setting or a book is wrong. The message names the field, the value and the mend."""


class BackendError(RuntimeError):
    """The backend or cluster asked for cannot run. The message gives the cause and the mend."""


class IncompleteGpuError(BackendError):
    """The GPU is sound, but lacks something that this work needs, such as cuBLAS. Under "auto" the CPU takes over."""


class GpuMemoryError(IncompleteGpuError):
    """What it lacks is memory, so other work may still run there."""


def is_gpu_fault(error: BaseException) -> bool:
    """Whether CUDA or one of its libraries failed or is missing, which is no fault of the code that called it."""
    if isinstance(error, ImportError) and error.__cause__:
        return is_gpu_fault(error.__cause__)
    package = type(error).__module__.partition(".")[0]
    is_misuse = isinstance(error, MemoryError | ValueError | TypeError | LookupError)
    return package in ("cupy", "cupy_backends", "cuda", "nvmath") and not is_misuse
