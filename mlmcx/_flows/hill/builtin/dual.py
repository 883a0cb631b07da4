"""Forward-mode differentiation of stencil code, for the exact Jacobians of the baselines.

A residual written with NumPy's arithmetic and ``shift`` runs on arrays and on ``Dual`` alike.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mlmcx._types import Floats

Field = Any
"""An (ni, nj) array or a Dual."""

# Each rule takes the result and the operands, and gives the derivative by each operand.
_RULES: dict[np.ufunc, Callable[..., tuple[Any, ...]]] = {
    np.add: lambda f, a, b: (None, None),
    np.subtract: lambda f, a, b: (None, -1.0),
    np.negative: lambda f, a: (-1.0,),
    np.multiply: lambda f, a, b: (b, a),
    np.divide: lambda f, a, b: (1 / b, -f / b),
    np.power: lambda f, a, b: (b * a ** (b - 1), np.nan),
    np.sqrt: lambda f, a: (0.5 / f,),
    np.exp: lambda f, a: (f,),
    np.absolute: lambda f, a: (np.sign(a),),
    np.log: lambda f, a: (1 / a,),
}


class Dual(NDArrayOperatorsMixin):
    """A field with ``parts[unknown, di, dj]``: its derivative by that unknown at that offset."""

    def __init__(self, value: Floats, parts: dict[tuple[int, int, int], Floats]) -> None:
        self.value = value
        self.parts = parts

    @classmethod
    def unknown(cls, value: Floats, index: int) -> "Dual":
        return cls(value, {(index, 0, 0): np.ones(value.shape)})

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc not in _RULES:
            return NotImplemented
        values = [_value(operand) for operand in operands]
        result = ufunc(*values)
        parts: dict[tuple[int, int, int], Floats] = {}
        for operand, factor in zip(operands, _RULES[ufunc](result, *values), strict=True):
            for key, part in operand.parts.items() if isinstance(operand, Dual) else ():
                term = part if factor is None else part * factor
                parts[key] = parts[key] + term if key in parts else term
        return Dual(result, parts)


def _value(field: Field) -> Floats:
    return field.value if isinstance(field, Dual) else field


def shift(field: Field, di: int, dj: int) -> Field:
    """The field at ``[i + di, j + dj]``: periodic in i, and zero beyond the walls."""
    if isinstance(field, Dual):
        parts = {(k, a + di, b + dj): shift(p, di, dj) for (k, a, b), p in field.parts.items()}
        return Dual(shift(field.value, di, dj), parts)
    if di:
        field = np.concatenate([field[di:], field[:di]])
    if dj:
        wall = np.zeros((len(field), abs(dj)))
        field = np.concatenate([field[:, dj:], wall] if dj > 0 else [wall, field[:, :dj]], axis=1)
    return field


def jacobian(residuals: Sequence[Dual], offsets: Sequence[tuple[int, int]]) -> Floats:
    """Coefficients [i, j, offset, equation, unknown], as ``Stencil.factor`` takes them."""
    size = len(residuals)
    coefficients = np.zeros((*residuals[0].value.shape, len(offsets), size, size))
    for equation, residual in enumerate(residuals):
        for (unknown, di, dj), part in residual.parts.items():
            coefficients[:, :, offsets.index((di, dj)), equation, unknown] = part
    return coefficients
