"""The one way in which kernels are compiled."""

from typing import Any

import numba


def njit(*args: Any, **options: Any) -> Any:
    """``numba.njit`` without the GIL, cached on disk wherever a cache can be written.

    Kernels are serial and run under threads: numba's own ``parallel=True`` dies after a fork or under
    threads, depending on its backend. The cache does not notice edits to a helper in another file; delete
    the ``__pycache__`` folders after such an edit.
    """
    if len(args) == 1 and hasattr(args[0], "__code__"):
        return njit(**options)(args[0])
    # NumPy's error model leaves out the zero-division branches that would stop loops from vectorising.
    options = {"nogil": True, "error_model": "numpy", **options}

    def decorate(function: Any) -> Any:
        try:
            return numba.njit(*args, **{"cache": True, **options})(function)
        except RuntimeError:  # Neither the install nor the user's cache folder is writable.
            return numba.njit(*args, **{**options, "cache": False})(function)

    return decorate


def inlined(**options: Any) -> Any:
    """`njit` for a small helper of a hot loop, which may not allocate.

    Counting references to its array arguments (``_nrt``) would cost more than its work, and would stop the
    loop from vectorising.
    """
    return njit(forceinline=True, _nrt=False, no_cfunc_wrapper=True, **options)
