"""SIMD primitives on a vector of 16 floats, which LLVM maps onto the CPU's registers.

Numba's own vectoriser does not keep sums in registers across short rows. No operation here is
reordered or approximated by the compiler, so the order of the arithmetic is the same on every CPU.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

LANES = 16

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Ints = NDArray[np.integer]
Vector = Any

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_I32 = ir.IntType(32)
_INTS = ir.VectorType(_I32, LANES)


def padded(size: int) -> int:
    """Return `size` rounded up to a multiple of LANES."""
    return -(-size // LANES) * LANES


def aligned_zeros(*shape: int) -> Floats:
    """Return zeros aligned to a cache line. NumPy's huge pages speed up random access to them."""
    size = math.prod(shape)
    buffer = np.zeros(size + LANES, np.float32)
    start = -buffer.ctypes.data // buffer.itemsize % LANES
    return buffer[start : start + size].reshape(shape)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="FairnegVector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


_vector = _VectorType()


def primitive(result: Any, *parameters: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn a function that emits LLVM code into a numba intrinsic. None stands for an array."""

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(signature.args, values, strict=True)
            unpacked = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else value
                for kind, value in pairs
            ]
            emitted = emit(builder, *unpacked)
            return context.get_dummy_value() if result is types.void else emitted

        def typed(*given: Any) -> Any:
            if any(isinstance(kind, types.Array) and kind.layout != "C" for kind in given):
                return None
            pairs = zip(parameters, given, strict=True)
            arguments = [kind if declared is None else declared for declared, kind in pairs]
            return result(*arguments), generate

        by_arity = [
            lambda context, a: typed(a),
            lambda context, a, b: typed(a, b),
            lambda context, a, b, c: typed(a, b, c),
        ]
        return intrinsic(by_arity[len(parameters) - 1])

    return define


def call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    """Emit a call of an LLVM intrinsic or a C function."""
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _address(builder: Any, data: Any, at: Any) -> Any:
    return builder.bitcast(builder.gep(data, [at]), _FLOATS.as_pointer())


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(_INTS, lanes))


@primitive(_vector, None, types.intp)
def load(builder: Any, data: Any, at: Any) -> Any:
    """load(array, at): read 16 floats, starting at a flat index."""
    return builder.load(_address(builder, data, at), align=4)


@primitive(types.void, None, types.intp, _vector)
def store(builder: Any, data: Any, at: Any, vector: Any) -> None:
    """store(array, at, vector): write 16 floats, starting at a flat index."""
    builder.store(vector, _address(builder, data, at), align=4)


def _prefetcher(to_write: bool) -> Any:
    @primitive(types.void, None, types.intp)
    def emit(builder: Any, data: Any, at: Any) -> None:
        line = builder.bitcast(builder.gep(data, [at]), ir.IntType(8).as_pointer())
        call(builder, "llvm.prefetch.p0", ir.VoidType(), line, _I32(+to_write), _I32(3), _I32(1))

    return emit


# prefetch(array, at) fetches the cache line that holds a flat index. Fetching it to write also
# takes it from the caches of other cores.
prefetch, prefetch_to_write = _prefetcher(False), _prefetcher(True)


@primitive(_vector, types.float32)
def splat(builder: Any, value: Any) -> Any:
    """splat(x): x in every lane."""
    first = builder.insert_element(ir.Constant(_FLOATS, ir.Undefined), value, _I32(0))
    return _shuffle(builder, first, [0] * LANES)


@primitive(_vector, _vector, _vector, _vector)
def fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """fma(a, b, c): a * b + c, in one rounding where the CPU can."""
    return call(builder, "llvm.fmuladd.v16f32", _FLOATS, a, b, c)


@primitive(_vector, _vector)
def sqrt(builder: Any, vector: Any) -> Any:
    """sqrt(a): the square root of each lane."""
    return call(builder, "llvm.sqrt.v16f32", _FLOATS, vector)


@primitive(_vector, _vector)
def rint(builder: Any, vector: Any) -> Any:
    """rint(a): each lane rounded to the nearest integer."""
    return call(builder, "llvm.rint.v16f32", _FLOATS, vector)


@primitive(_vector, _vector)
def exp2(builder: Any, vector: Any) -> Any:
    """exp2(n): 2 ** n for integer n from -126 to 127, and 0 for -127."""
    biased = builder.add(builder.fptosi(vector, _INTS), ir.Constant(_INTS, [127] * LANES))
    return builder.bitcast(builder.shl(biased, ir.Constant(_INTS, [23] * LANES)), _FLOATS)


@primitive(_vector, _vector, _vector)
def maximum(builder: Any, a: Any, b: Any) -> Any:
    """maximum(a, b): the maximum of each lane; b where either is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@primitive(types.float32, _vector)
def reduce_sum(builder: Any, vector: Any) -> Any:
    """reduce_sum(a): the sum of the lanes."""
    for half in (8, 4, 2, 1):
        vector = builder.fadd(vector, _shuffle(builder, vector, [i ^ half for i in range(LANES)]))
    return builder.extract_element(vector, _I32(0))


@primitive(types.int64, _vector, _vector)
def greater_mask(builder: Any, a: Any, b: Any) -> Any:
    """greater_mask(a, b): a bit for each lane in which a > b."""
    bits = builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(LANES))
    return builder.zext(bits, ir.IntType(64))


@primitive(_vector, _vector, _vector, _vector)
def count_greater(builder: Any, counts: Any, a: Any, b: Any) -> Any:
    """count_greater(counts, a, b): add 1 where a > b. The lanes of `counts` hold int32 bits."""
    minus_ones = builder.sext(builder.fcmp_ordered(">", a, b), _INTS)
    return builder.bitcast(builder.sub(builder.bitcast(counts, _INTS), minus_ones), _FLOATS)


@primitive(types.int64, types.int64)
def lowest_bit(builder: Any, bits: Any) -> Any:
    """lowest_bit(x): the position of the lowest bit that is set."""
    return builder.cttz(bits, ir.IntType(1)(0))


def _define_operator(symbol: Callable[..., Any], instruction: str) -> None:
    @primitive(_vector, _vector, _vector)
    def apply(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, instruction)(a, b)

    @overload(symbol, strict=False, jit_options={"_nrt": False})
    def select(a: Any, b: Any) -> Any:
        return (lambda a, b: apply(a, b)) if a == b == _vector else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
