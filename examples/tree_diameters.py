"""Tree diameters from an angle-count survey.

The gauge picks a tree in proportion to its basal area, and none under 7 cm is measured.
"""

import jax
import jax.numpy as jnp

import lbjax as lb

forest = lb.models.from_density(lambda d: jnp.exp(-d / 13), (7, jnp.inf))  # mean 20 cm
diameters = forest.sample(jax.random.key(0), 800, bias="area")

fit = lb.fit(diameters, bias="area", support=(7, jnp.inf))
print(f"mean of the measured trees: {diameters.mean():.1f} cm")
print(f"mean of the forest:         {fit.mean:.1f} cm")
print(f"share thinner than 20 cm:   {fit.cdf(20):.0%}")
print(f"800 measured trees are worth {fit.effective_size:.0f} picked at random")

plain = lb.fit(diameters, bias="area", support=(-jnp.inf, jnp.inf))
bounded_error, plain_error = (lb.theory.ise(f, forest) for f in (fit, plain))
print(f"declaring the bound cuts the error by {1 - bounded_error / plain_error:.0%}")
