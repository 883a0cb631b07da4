"""``+``, ``-`` and ``*`` for the short vectors of compiled kernels. Importing this defines them.

With these, one formula serves a cell, a run of cells, and a cell's row of derivatives.
"""

import operator
from typing import Any

from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from mlmcx._numerics.simd import Vector, broadcast

_DOUBLES = Vector(types.float64)
_PAIRS = (_DOUBLES, _DOUBLES), (types.float64, _DOUBLES), (_DOUBLES, types.float64)


def _define(function: Any, instruction: str) -> None:
    @infer_global(function)
    class Typing(AbstractTemplate):
        def generic(self, args: tuple[Any, ...], kws: Any) -> Any:
            return _DOUBLES(*args) if tuple(args) in _PAIRS else None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = zip(signature.args, args, strict=True)
        a, b = (x if kind == _DOUBLES else broadcast(builder, x) for kind, x in operands)
        return getattr(builder, instruction)(a, b, flags=["contract"])

    for pair in _PAIRS:
        lower_builtin(function, *pair)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
