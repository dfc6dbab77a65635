"""How many plots does it take to see that trees are 20% thicker? Each row is one batched call."""

import functools

import jax
import jax.numpy as jnp

import lbjax as lb

REPLICATIONS, PLOTS, TREES = 1000, 32, 8  # trees in each plot
diameters, plot = lb.models.gamma(9.0, 0.35), jnp.repeat(jnp.arange(PLOTS), TREES)
fertilised = plot % 2 == 1


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, None, None))
def replicate(key: jax.Array, plots: int, growth: float) -> lb.Comparison:
    of_trees, of_sites = jax.random.split(key)
    sites = jnp.exp(0.08 * jax.random.normal(of_sites, PLOTS))
    dbh = diameters.sample(of_trees, len(plot), "area") * sites[plot] * growth**fertilised
    # A count of 0 removes a row, so that every number of plots shares one program.
    return lb.compare(dbh, fertilised, bias="area", cluster=plot, counts=plot < plots)


keys = jax.random.split(jax.random.key(0), REPLICATIONS)
for plots, growth in ((32, 1.0), (16, 1.2), (32, 1.2)):
    found = replicate(keys, plots, growth)
    print(
        f"{plots} plots, growth {growth}: the test rejects in {(found.pvalue < 0.05).mean():.1%}, "
        f"and the mean is shown to be larger in {(found.mean.lower > 0).mean():.1%}"
    )
