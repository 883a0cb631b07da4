"""Anderson acceleration of ``x <- x - dx(x)`` (Walker and Ni, SIAM J. Numer. Anal. 49, 2011).

Of the last steps, the combination with the least correction is taken. On a linear problem that is
GMRES, and it needs no product with the Jacobian.
"""

import numpy as np

from mlmcx._jit import bare_kernel, summing_kernel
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


class AndersonWindow:
    """The same for long iterations on large states: the oldest step is forgotten, not all of them.

    Steps are kept in single precision and combined by the normal equations, which reads a quarter
    of the memory. After a step, ``correction`` and ``length`` are the weighted norms of dx and of
    the state it leads to.
    """

    def __init__(self, weights: Floats, depth: int) -> None:
        self._weights, self._age = weights, 0
        self._steps = np.zeros((2, depth, len(weights)), np.float32)
        self._last, self._products = np.zeros((2, len(weights))), np.zeros((depth + 1, depth))
        self._system = np.zeros_like(self._products)
        self.correction = self.length = np.inf

    @property
    def state(self) -> Floats:
        """The last ``x - dx``."""
        return self._last[1].copy()

    def restart(self) -> None:
        """Forget all steps."""
        self._age = 0

    def step(self, x: Floats, dx: Floats) -> Floats:
        """The next state."""
        depth, products = self._steps.shape[1], self._products
        slot, count = max(self._age - 1, 0) % depth, min(self._age, depth)
        self._age += 1
        self.correction, self.length = _record(
            x, dx, self._weights, self._last, self._steps, slot, count, products
        )
        new = self.state
        if _least_squares(products, count, self._system):
            _subtract(self._system[-1, :count], self._steps, new)
        return new


@summing_kernel
def _record(
    x: Floats,
    dx: Floats,
    weights: Floats,
    last: Floats,
    steps: np.ndarray,
    slot: int,
    count: int,
    products: Floats,
) -> tuple[float, float]:
    """Keep the changes of correction and of state, and their products with the earlier ones."""
    correction = length = 0.0
    for i in range(x.size):
        weighted, state = dx[i] * weights[i], x[i] - dx[i]
        steps[0, slot, i], steps[1, slot, i] = weighted - last[0, i], state - last[1, i]
        last[0, i], last[1, i] = weighted, state
        correction, length = correction + weighted**2, length + (state * weights[i]) ** 2
    for k in range(count):
        overlap = share = 0.0
        for i in range(x.size):
            overlap += np.float64(steps[0, k, i]) * steps[0, slot, i]
            share += steps[0, k, i] * last[0, i]
        products[slot, k] = products[k, slot] = overlap
        products[-1, k] = share
    return np.sqrt(correction), np.sqrt(length)


@bare_kernel
def _least_squares(products: Floats, count: int, system: Floats) -> bool:
    """Solve the normal equations, whose right-hand side is the last row, into that of ``system``.

    A slightly raised diagonal keeps them definite. Return whether the solution is finite.
    """
    shares, total = system[-1], 0.0
    for i in range(count):
        for j in range(count):
            system[i, j] = products[i, j]
        system[i, i] += 1e-10 * products[i, i] + 1e-300
        shares[i] = products[-1, i]
    for k in range(count):
        for i in range(k + 1, count):
            factor = system[i, k] / system[k, k]
            for j in range(k + 1, count):
                system[i, j] -= factor * system[k, j]
            shares[i] -= factor * shares[k]
    for k in range(count - 1, -1, -1):
        for j in range(k + 1, count):
            shares[k] -= system[k, j] * shares[j]
        shares[k] /= system[k, k]
        total += abs(shares[k])
    return total < np.inf


@summing_kernel
def _subtract(shares: Floats, steps: np.ndarray, new: Floats) -> None:
    for k in range(shares.size):
        share = shares[k]
        for i in range(new.size):
            new[i] -= share * steps[1, k, i]
