"""When sums are exact and when they are binned. Lengths count the entries of a padded sample."""

import jax.numpy as jnp

# A long sample is read in pieces that stay in a CPU's cache and keep float32 sums short.
PIECE = 2**15
# What one block of heavy work may write to memory, for all the samples of a batch together. A CPU
# is quickest within its cache. On an accelerator each block is a launch, so they are few and large.
CPU_BYTES = 2**19
ACCELERATOR_BYTES = 2**29
# Concrete samples are padded to this at least, so that all short ones share compiled code.
SHORTEST_PADDED = 128
GRID_POINTS = 1024  # by default

# Up to here a sample costs no more than a lattice that is fine enough to stand in for it.
MOST_UNBINNED = 2**12
# Below this many values × points, a grid is quicker by direct sums than by two transforms.
MOST_EXACT_GRID_TERMS = 2**19
# Sorting costs thirty times as much as binning, so a first look takes only this many entries.
# Its quantiles are then good to 1%, and they only set the range of a search.
MOST_SORTED = 2**14

# Up to here the n² / 2 pairs fit in the cache, and are kept between bandwidths.
MOST_KEPT_PAIRS = 256
# Up to here one pass over all pairs takes milliseconds: `cv_score` is exact, and so is CV under a
# kernel that jumps, whose teeth a table would hide until they shrink as 1 / n.
MOST_EXACT_PAIRS = 2**10
# Up to here a sample that no lattice resolves is tabulated pair by pair, and beyond by zooming.
MOST_TABULATED_PAIRS = 2**12
# Up to here noise hides the error of the coarsest lattices, which makes batches quicker.
# With counts, a short sample may have hardly any noise.
MOST_COARSELY_BINNED = 512
# So many pairs within clusters tell their likeness to a fraction of its own noise.
MOST_CLUSTER_PAIRS = 2**20


# Up to here, compiling a program takes longer than running it a hundred times.
MOST_QUICKLY_COMPILED = 2**12
# Up to here, a program with no loop over pairs or points takes no time even if it is not optimised.
MOST_UNOPTIMISED = 300
# From here a pass over the sample takes longer than waking another thread.
LEAST_THREADED = 2**19


def searches_exactly(length: int, dtype: jnp.dtype) -> bool:
    """Whether to sum all pairs at every bandwidth of a scan. Float64 asks for more digits."""
    return length <= (MOST_KEPT_PAIRS if dtype == jnp.float64 else SHORTEST_PADDED)


def evaluates_exactly(length: int, dtype: jnp.dtype) -> bool:
    """Whether to sum all pairs at a few bandwidths."""
    return length <= (MOST_EXACT_PAIRS if dtype == jnp.float64 else SHORTEST_PADDED)
