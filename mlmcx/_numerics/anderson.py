"""Anderson acceleration of ``x <- x - dx(x)`` (Walker and Ni, SIAM J. Numer. Anal. 49, 2011).

Of the last steps, the combination with the least correction is taken. On a linear problem that is
GMRES, and it needs no product with the Jacobian.
"""

import numpy as np

from mlmcx._jit import summing_kernel
from mlmcx._types import Floats


@summing_kernel
def largest(dx: Floats, weights: Floats) -> float:
    """The largest weighted entry, or infinity if any is NaN."""
    size = total = 0.0
    for i in range(dx.size):
        entry = abs(dx[i] * weights[i])
        size = entry if entry > size else size
        total += entry
    return size if total < np.inf else np.inf


def accelerate(history: Floats, age: int, x: Floats, dx: Floats, weights: Floats) -> Floats:
    """The next state, after ``age`` earlier calls with this ``history`` of shape (> age, 2, n)."""
    new = np.empty_like(x)
    _combine(history, age, x, dx, weights, new)
    return new


@summing_kernel
def _combine(h: Floats, age: int, x: Floats, dx: Floats, weights: Floats, new: Floats) -> None:
    """Rows below ``age`` end as orthonormal changes of correction, with those of the state."""
    n, last = x.size, age - 1
    for i in range(n):
        h[age, 0, i] = dx[i] * weights[i]
        h[age, 1, i] = new[i] = x[i] - dx[i]
    if age == 0:
        return
    for part in range(2):
        for i in range(n):
            h[last, part, i] -= h[age, part, i]
    for k in range(age):
        overlap = 0.0
        for i in range(n):
            overlap += h[k, 0, i] * h[last, 0, i]
        if k == last:  # The overlap with itself is its length squared.
            scale = 1 / np.sqrt(overlap) if overlap > 0 else 0.0
            for part in range(2):
                for i in range(n):
                    h[last, part, i] *= scale
        else:
            for part in range(2):
                for i in range(n):
                    h[last, part, i] -= overlap * h[k, part, i]
        share = 0.0
        for i in range(n):
            share += h[k, 0, i] * h[age, 0, i]
        for i in range(n):
            new[i] -= share * h[k, 1, i]
