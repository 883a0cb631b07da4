"""Central moments that merge: a chunk gives a state, states add, a state gives the statistic."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import comb

import numpy as np

from mlmcx._estimators.sampling_error import effective_variance, scatter, unbiased
from mlmcx._types import Floats

Power = tuple[int, int]


def mean_of(x: Floats) -> Floats:
    """The mean over axis 0. That of a constant is exact, so that its variance is exactly 0."""
    mean = x.sum(axis=0) / len(x)
    return np.where((x == x[0]).all(axis=0), x[0], mean) if (x[0] == x[-1]).any() else mean


@dataclass(frozen=True)
class Moments:
    """The sums M_ij = sum (x - mean x)^i (y - mean y)^j over ``n`` >= 1 samples, for i + j >= 2.

    Only deviations are ever summed, so a large mean costs no accuracy. ``replicates`` are the
    moments of independent parts, if the samples themselves are not independent.
    """

    n: int
    means: tuple[Floats, Floats]
    sums: dict[Power, Floats]
    replicates: Sequence["Moments"] = ()

    @classmethod
    def of(cls, x: Floats, order: int = 2) -> "Moments":
        """The moments of one variable up to ``order`` <= 4, with samples along axis 0."""
        return cls.joint(x, x, [(i, 0) for i in range(2, order + 1)])

    @classmethod
    def joint(cls, x: Floats, y: Floats, powers: Sequence[Power]) -> "Moments":
        """Moments of two variables. With a power, ``powers`` must hold all lower ones."""
        mean_x = mean_of(x)
        mean_y = mean_x if y is x else mean_of(y)
        products = {"x": x - mean_x} if powers else {}
        if y is not x:
            products["y"] = y - mean_y
        sums: dict[str, Floats] = {}
        words = ["x" * i + ("x" if y is x else "y") * j for i, j in powers]
        for word in set(words):
            halves = word[: len(word) // 2], word[len(word) // 2 :]
            for half in set(halves) - set(products):
                products[half] = products[half[0]] * products[half[1]]
            sums[word] = np.einsum("i...,i...->...", products[halves[0]], products[halves[1]])
        return cls(
            len(x), (mean_x, mean_y), {p: sums[w] for p, w in zip(powers, words, strict=True)}
        )

    @classmethod
    def concatenate(cls, parts: Sequence["Moments"]) -> "Moments":
        """The moments of the same samples in consecutive sets of cells."""
        x, y = (np.concatenate([part.means[k] for part in parts]) for k in range(2))
        sums = {p: np.concatenate([part.sums[p] for part in parts]) for p in parts[0].sums}
        return cls(parts[0].n, (x, y), sums)

    def __add__(self, other: "Moments") -> "Moments":
        n = self.n + other.n
        x, y = (a + (b - a) * (other.n / n) for a, b in zip(self.means, other.means, strict=True))
        ours, theirs = self._about(x, y), other._about(x, y)
        return Moments(n, (x, y), {power: ours[power] + theirs[power] for power in ours})

    def _about(self, x: Floats, y: Floats) -> dict[Power, Floats]:
        """The sums about another centre, by the binomial theorem."""
        dx, dy = self.means[0] - x, self.means[1] - y
        sums = self.sums | {(0, 0): np.array(self.n)}
        shifts: dict[Power, Floats] = {(1, 0): dx, (0, 1): dy}
        for i, j in sorted(self.sums):
            shifts[i, j] = shifts[i - 1, j] * dx if i else shifts[i, j - 1] * dy
        return {
            (i, j): sum(
                (
                    comb(i, a) * comb(j, b) * lower * shifts[i - a, j - b]
                    for (a, b), lower in sums.items()
                    if a <= i and b <= j and (a, b) != (i, j)
                ),
                own,
            )
            for (i, j), own in self.sums.items()
        }

    @property
    def mean(self) -> Floats:
        return self.means[0]

    def covariance(self, power: Power = (1, 1)) -> Floats:
        """The unbiased second moment of that power; NaN for one sample."""
        if self.replicates:
            x, y = (
                [part.means[k] for part in self.replicates] for k in (power[0] == 0, power[1] > 0)
            )
            return unbiased(self.sums[power], self.n, scatter(self.counts, x, y))
        return self.sums[power] * (1 / (self.n - 1) if self.n > 1 else np.nan)

    @property
    def counts(self) -> list[int]:
        return [part.n for part in self.replicates]

    def of_replicates(self, power: Power) -> Floats:
        """A row for each replicate: its mean of x or of y, or its second moment of that power."""
        if sum(power) == 1:
            return np.array([part.means[power[1]] for part in self.replicates])
        return np.array([p._about(*self.means)[power] / p.n for p in self.replicates])

    def effective_variance(self) -> Floats:
        """The V for which V / N is the squared error of x's mean."""
        variance = self.central(2)
        if not self.replicates:
            return variance
        of_mean = scatter(self.counts, self.of_replicates((1, 0)))
        return effective_variance(variance, of_mean, self.counts)

    def central(self, order: int) -> Floats:
        """The unbiased estimate (h-statistic) of x's central moment, from ``n`` >= ``order``."""
        n = float(self.n)
        if order == 2:
            return self.covariance((2, 0))
        if order == 3:
            return n * self.sums[3, 0] / ((n - 1) * (n - 2))
        fourth = (n * n - 2 * n + 3) * self.sums[4, 0] - 3 * (2 * n - 3) / n * self.sums[2, 0] ** 2
        return fourth / ((n - 1) * (n - 2) * (n - 3))
