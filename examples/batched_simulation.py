"""How fast does the error fall with n? Every replication of a size runs in one batch."""

import functools

import jax

import lbjax as lb

model = lb.models.mixture([lb.models.gamma(6, 6), lb.models.normal(3, 0.4)], [2, 1])


@functools.partial(jax.jit, static_argnames="n")
def errors(keys: jax.Array, n: int) -> tuple[jax.Array, jax.Array]:
    def replicate(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        fit = lb.fit(model.sample(key, n))
        return lb.theory.ise(fit, model), fit.status

    return jax.lax.map(replicate, keys, batch_size=20)


for n in (100, 400):
    ise, status = errors(jax.random.split(jax.random.key(n), 40), n)
    print(f"n = {n}: mean ISE {ise.mean():.4f}, {(status != lb.Status.OK).sum()} flagged")
