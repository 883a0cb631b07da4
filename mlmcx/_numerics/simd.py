"""Short vectors and BLAS for compiled kernels.

The dense blocks of a sparse factorisation are too short for the loops that a compiler vectorises
by itself. These operations act on LANES numbers at once, and LLVM maps them to whatever registers
the processor has. Arrays are flat, and nothing checks their bounds.
"""

import platform
from typing import Any

from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import get_cython_function_address, models, register_model

# Numba's annotations keep the typing context as a first argument, which callers do not pass.
intrinsic: Any = extending.intrinsic

LANES = 16
FLUSH = 0x9FC0  # The default floating-point mode of x86, with denormal numbers taken as zero.
_INT = ir.IntType(32)

for _name in ("sgemm", "dgemm"):
    binding.add_symbol(
        f"mlmcx_{_name}", get_cython_function_address("scipy.linalg.cython_blas", _name)
    )


class Vector(types.Type):
    """Numba's type for LANES numbers."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [at])


def broadcast(builder: Any, value: Any) -> Any:
    """Emit the code that puts one number in every lane."""
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    first = builder.insert_element(empty, value, _INT(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT, LANES), None))


@intrinsic
def item(_: Any, array: Any, at: Any) -> Any:
    """``array[at]``, without the test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args))

    return array.dtype(array, types.intp), generate


@intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    """``array[at : at + LANES]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = context.get_value_type(signature.return_type).as_pointer()
        address = builder.bitcast(_address(context, builder, array, *args), pointer)
        return builder.load(address, align=1)

    return Vector(array.dtype)(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    """``array[at : at + LANES] = vector``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, *args[:2])
        builder.store(args[2], builder.bitcast(address, args[2].type.as_pointer()), align=1)

    return types.void(array, types.intp, Vector(array.dtype)), generate


@intrinsic
def full(_: Any, array: Any, value: Any) -> Any:
    """A vector of equal numbers, in the precision of ``array``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return broadcast(builder, args[1])

    return Vector(array.dtype)(array, array.dtype), generate


@intrinsic
def axpy(_: Any, a: Any, x: Any, y: Any) -> Any:
    """``a * x + y`` for a number a."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.fmul(broadcast(builder, args[0]), args[1], flags=["contract"])
        return builder.fadd(product, args[2], flags=["contract"])

    return x(x.dtype, x, x), generate


@intrinsic
def splice(_: Any, start: Any, stop: Any, inside: Any, outside: Any) -> Any:
    """Lanes ``start:stop`` of one vector, and the other lanes of another."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lane = ir.Constant(ir.VectorType(_INT, LANES), list(range(LANES)))
        above = builder.icmp_signed(">=", lane, broadcast(builder, args[0]))
        below = builder.icmp_signed("<", lane, broadcast(builder, args[1]))
        return builder.select(builder.and_(above, below), args[2], args[3])

    return inside(types.int32, types.int32, inside, inside), generate


@intrinsic
def multiply_add(_: Any, a: Any, x: Any, y: Any) -> Any:
    """``a * x + y``, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.fmul(args[0], args[1], flags=["contract"])
        return builder.fadd(product, args[2], flags=["contract"])

    return x(x, x, x), generate


def _lanes(builder: Any, vector: Any, lanes: list[int]) -> Any:
    chosen = ir.Constant(ir.VectorType(_INT, len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector, chosen)


@intrinsic
def load_four(_: Any, array: Any, at: Any) -> Any:
    """``array[at : at + 4]``, four times over: one for each row of a 4 x 4 block."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = ir.VectorType(context.get_value_type(array.dtype), 4).as_pointer()
        address = builder.bitcast(_address(context, builder, array, *args), pointer)
        return _lanes(builder, builder.load(address, align=1), [0, 1, 2, 3] * 4)

    return Vector(array.dtype)(array, types.intp), generate


@intrinsic
def store_four(_: Any, array: Any, at: Any, vector: Any) -> Any:
    """``array[at : at + 4] = vector[:4]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        four = _lanes(builder, args[2], [0, 1, 2, 3])
        address = _address(context, builder, array, *args[:2])
        builder.store(four, builder.bitcast(address, four.type.as_pointer()), align=1)

    return types.void(array, types.intp, Vector(array.dtype)), generate


@intrinsic
def row_sums(_: Any, block: Any) -> Any:
    """The sums of the rows of a 4 x 4 block, four times over."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = args[0]
        for swap in (1, 2):
            total = builder.fadd(total, _lanes(builder, total, [i ^ swap for i in range(LANES)]))
        return _lanes(builder, total, [0, 4, 8, 12] * 4)

    return block(block), generate


@intrinsic
def gemm(_: Any, array: Any, stride: Any, m: Any, n: Any, k: Any, a: Any, b: Any, c: Any) -> Any:
    """``C += A B`` for blocks (m, k), (k, n) and (m, n) of one column-major matrix.

    The blocks start at ``array[a]``, ``array[b]`` and ``array[c]``.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        step, *sizes = (cgutils.alloca_once_value(builder, size) for size in args[1:5])
        left, right, out = (_address(context, builder, array, args[0], at) for at in args[5:])
        plain = cgutils.alloca_once_value(builder, ir.IntType(8)(ord("N")))
        one = cgutils.alloca_once_value(builder, context.get_constant(array.dtype, 1.0))
        values = [plain, plain, *sizes, one, left, step, right, step, one, out, step]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        name = "mlmcx_sgemm" if array.dtype == types.float32 else "mlmcx_dgemm"
        builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return types.void(array, *[types.int32] * 4, *[types.intp] * 3), generate


@intrinsic
def swap_mode(_: Any, mode: Any) -> Any:
    """Set this thread's floating-point mode, and return the one before.

    Fill-in decays with distance, and x86 takes many times longer over denormal numbers. Other
    processors do not, and there this does nothing.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return args[0]
        before, after = (cgutils.alloca_once_value(builder, args[0]) for _ in range(2))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        for name, slot in (("llvm.x86.sse.stmxcsr", before), ("llvm.x86.sse.ldmxcsr", after)):
            function = cgutils.get_or_insert_function(builder.module, kind, name)
            builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])
        return builder.load(before)

    return types.int32(types.int32), generate
