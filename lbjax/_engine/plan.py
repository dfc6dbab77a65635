"""When sums are exact and when they are binned. Lengths count the rows of a padded sample."""

import jax.numpy as jnp

# A long sample is read in pieces that stay in a CPU's cache and keep float32 sums short.
PIECE = 2**15
# What one block of heavy work may write to memory, for all the samples of a batch together. A CPU
# is quickest within its cache. On an accelerator each block is a launch, so they are few and large.
CPU_BYTES = 2**19
ACCELERATOR_BYTES = 2**29
# Concrete samples are padded to this at least, so that all short ones share compiled code.
SHORTEST_PADDED = 128
# Work whose cost hardly grows with a short sample runs at one of only these lengths, outside `jit`.
SHARED_LENGTHS = SHORTEST_PADDED, 2**12, PIECE
# Outside `jit`, a CPU compiles a program without optimisation if no array in it is longer than
# this, and it sums no more values × points than that. It then runs for some tens of milliseconds.
MOST_QUICK_LENGTH, MOST_QUICK_TERMS = PIECE, 2**21
GRID_POINTS = 1024  # by default

# Up to here a sample costs no more than a lattice that is fine enough to stand in for it.
MOST_UNBINNED = 2**12
# Below this many values × points, a grid is quicker by direct sums than by two transforms.
MOST_EXACT_GRID_TERMS = 2**19
# Sorting costs thirty times as much as binning, so a first look takes only this many rows.
# Its quantiles are then good to 1%, and they only set the range of a search.
MOST_SORTED = 2**14

# Up to here the n² / 2 pairs fit in the cache, and are kept between bandwidths.
MOST_KEPT_PAIRS = 256
# Up to here one pass over all pairs takes milliseconds. So `cv_score` is exact, and so is the
# search under a kernel that jumps, whose CV has many small steps that a table would hide.
MOST_EXACT_PAIRS = 2**10
# Up to here a sample that no lattice resolves is tabulated pair by pair, and beyond by zooming.
MOST_TABULATED_PAIRS = 2**12
# Up to here noise hides the error of the coarsest lattices, which makes batches quicker.
# With counts, a short sample may have hardly any noise.
MOST_COARSELY_BINNED = 512
# This many pairs within clusters tell their likeness to a fraction of its own noise.
MOST_CLUSTER_PAIRS = 2**20


def sums_exactly(length: int, dtype: jnp.dtype, few_bandwidths: bool) -> bool:
    """Whether to sum over all pairs, and use no table. Float64 asks for more digits."""
    in_float64 = MOST_EXACT_PAIRS if few_bandwidths else MOST_KEPT_PAIRS
    return length <= (in_float64 if dtype == jnp.float64 else SHORTEST_PADDED)
