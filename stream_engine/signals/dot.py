"""The short dot product that filters and templates spend their time in, in vector registers.

Left to itself, the compiler unrolls a loop of a few dozen terms into one chain of scalar additions.
This states the vectors, which it then fits to whatever registers the processor has.
"""

from functools import partial, reduce
from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WIDTHS = (8, 2, 1)  # terms at a time: each takes what the one before has left over
_FLAGS = ("contract", "nsz")  # multiply and add at once, and add no zeros


def _typed(
    _: Any, weights: Any, first: Any, values: Any, start: Any, count: Any, origin: Any
) -> Any:
    if all(array.dtype == types.float64 and array.layout == "C" for array in (weights, values)):
        index = types.intp
        return types.float64(weights, index, values, index, index, types.float64), _emit
    return None


def _emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    weights, values = (
        builder.gep(
            cgutils.create_struct_proxy(signature.args[i])(context, builder, arguments[i]).data,
            [arguments[i + 1]],
        )
        for i in (0, 2)
    )
    count, origin = arguments[4:]
    totals, done = [], count.type(0)
    for width in WIDTHS:
        vector = ir.VectorType(ir.DoubleType(), width)
        lanes = [ir.IntType(32)(lane) for lane in range(width)]
        origins = vector([0.0] * width)
        sums = cgutils.alloca_once_value(builder, origins)
        for lane in lanes:
            origins = builder.insert_element(origins, origin, lane)
        stop = builder.and_(count, count.type(-width))
        with cgutils.for_range_slice(builder, done, stop, count.type(width)) as (k, _):
            weight, value = (
                builder.load(builder.bitcast(builder.gep(at, [k]), vector.as_pointer()), align=1)
                for at in (weights, values)
            )
            term = builder.fmul(weight, builder.fsub(value, origins), flags=_FLAGS)
            builder.store(builder.fadd(builder.load(sums), term, flags=_FLAGS), sums)
        totals.append(_sum_of_lanes(builder, builder.load(sums)))
        done = stop
    return reduce(partial(builder.fadd, flags=_FLAGS), reversed(totals))


def _sum_of_lanes(builder: Any, vector: Any) -> Any:
    while (half := vector.type.count // 2) > 0:
        picks = ir.VectorType(ir.IntType(32), half)
        low, high = (picks(list(range(first, first + half))) for first in (0, half))
        vector = builder.fadd(*(builder.shuffle_vector(vector, vector, p) for p in (low, high)))
    return builder.extract_element(vector, ir.IntType(32)(0))


dot = intrinsic(_typed)
"""For kernels: the sum of `weights.flat[first + k] * (values[start + k] - origin)`, `k < count`."""
