"""SciPy's BLAS and LAPACK, callable from cached kernels.

A ctypes pointer would keep a kernel out of numba's disk cache, so each routine is linked by name. It takes one
tuple of Fortran's arguments: an array stands for its first element, and scalars are passed by reference.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

LOWER = LEFT = np.uint8(ord("L"))
RIGHT = np.uint8(ord("R"))
PLAIN = np.uint8(ord("N"))
TRANSPOSED = np.uint8(ord("T"))


def _routine(library: str, name: str) -> Any:
    symbol = f"geomrf_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = ir.IntType(8).as_pointer()
        pointers = []
        for kind, value in zip(signature.args[0], cgutils.unpack_tuple(builder, arguments[0]), strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            elif isinstance(kind, types.Integer) and kind != types.uint8:
                pointer = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, types.int32))
            else:
                pointer = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(pointer, address))
        prototype = ir.FunctionType(ir.VoidType(), [address] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)
        return context.get_dummy_value()

    @intrinsic
    def call(context: Any, arguments: Any) -> Any:
        return types.void(arguments), generate

    return call


gemm = _routine("blas", "dgemm")
symm = _routine("blas", "dsymm")
syrk = _routine("blas", "dsyrk")
trmm = _routine("blas", "dtrmm")
trsm = _routine("blas", "dtrsm")
potrf = _routine("lapack", "dpotrf")
trtri = _routine("lapack", "dtrtri")
