"""The random input of a sample, which depends on (seed, level, id) alone."""

import numpy as np


def generator(seed: int, level: int, sample: int) -> np.random.Generator:
    """A sample's own stream, independent of every other sample's on any level.

    A vectorised model draws a whole block from the stream of the block's first sample.
    """
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(level, sample)))
