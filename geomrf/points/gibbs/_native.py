"""The few operations that numba cannot express, as LLVM code that compiles for any processor."""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

intrinsic: Any = extending.intrinsic  # Untyped, as callers leave out the first argument.

#: Points are stored in groups of this many x values followed by as many y values.
LANES = 8
_DOUBLE = ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, LANES)


def _vector_at(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


def _spread(builder: Any, value: Any) -> Any:
    one = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), LANES)(None))


@intrinsic
def group_squares(_: Any, slots: Any, first: Any, place: Any, sides: Any, squares: Any, at: Any) -> Any:
    """Write at ``squares[at]`` the squared distances from a place to the group at ``slots[first]``.

    They go the shorter way round a torus with these sides. Left to itself, LLVM turns this loop into
    scattered reads that take three times as long.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        fabs = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.fabs.v{LANES}f64"
        )
        terms = []
        for axis in range(2):
            offset = builder.add(arguments[1], arguments[1].type(axis * LANES))
            stored = builder.load(_vector_at(context, builder, slots, arguments[0], offset), align=8)
            centre, side = (_spread(builder, builder.extract_value(arguments[k], axis)) for k in (2, 3))
            direct = builder.call(fabs, [builder.fsub(stored, centre)])
            around = builder.fsub(side, direct)
            gap = builder.select(builder.fcmp_ordered("<", direct, around), direct, around)
            terms.append(builder.fmul(gap, gap))
        builder.store(builder.fadd(*terms), _vector_at(context, builder, squares, *arguments[4:]), align=8)
        return context.get_dummy_value()

    pair = types.UniTuple(types.float64, 2)
    return types.none(slots, types.int64, pair, pair, squares, types.int64), generate


@intrinsic
def first_equal(_: Any, slots: Any, first: Any, value: Any) -> Any:
    """The position of a value among the `LANES` at ``slots[first]``, or `LANES` if it is not there."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        stored = builder.load(_vector_at(context, builder, slots, *arguments[:2]), align=8)
        equal = builder.fcmp_ordered("==", stored, _spread(builder, arguments[2]))
        position = builder.cttz(builder.bitcast(equal, ir.IntType(LANES)), ir.IntType(1)(0))
        return builder.zext(position, ir.IntType(64))

    return types.int64(slots, types.int64, types.float64), generate


@intrinsic
def prefetch(_: Any, slots: Any, first: Any) -> Any:
    """Start to bring the group at ``slots[first]`` into the cache, without waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for axis in range(2):
            offset = builder.add(arguments[1], arguments[1].type(axis * LANES))
            address = builder.bitcast(_vector_at(context, builder, slots, arguments[0], offset), pointer)
            builder.call(hint, [address, flag(0), flag(3), flag(1)])
        return context.get_dummy_value()

    return types.none(slots, types.int64), generate


@intrinsic
def call(_: Any, address: Any, distance: Any, parameters: Any) -> Any:
    """Call a C function by its address, so that one cached kernel serves every user's potential."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _DOUBLE.as_pointer()
        function = builder.inttoptr(arguments[0], ir.FunctionType(_DOUBLE, [_DOUBLE, pointer]).as_pointer())
        return builder.call(function, [arguments[1], builder.inttoptr(arguments[2], pointer)])

    return types.float64(types.int64, types.float64, types.int64), generate
