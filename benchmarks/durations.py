"""Censored durations: accuracy on simulated cohorts, and speed beside lifelines."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import lbjax as lb

from .measure import duration, in_batches, race, table

KEY = jax.random.key(0)
TRUTH, MODEL = stats.gamma(3), lb.models.gamma(3.0)
# The estimator, and the growth of onsets that it is tried under.
SETTINGS = (("Vardi", 0.0), ("product-limit", 0.0), ("product-limit", 0.3))


def cohorts(shape, censored, growth=0.0):
    def excess(rate):
        return 1 - MODEL.cohort(KEY, 20_000, dropout=rate, growth=growth).event.mean() - censored

    return MODEL.cohort(
        KEY, shape, dropout=optimize.brentq(excess, 0.01, 20, xtol=1e-3), growth=growth
    )


def _design(estimator, entry, event):
    return {"event": event} | ({} if estimator == "Vardi" else {"entry": entry})


def cohort_accuracy() -> None:
    x = np.linspace(0, 14, 141)
    ladder = np.geomspace(0.15, 1.5, 14)

    def scores(estimator, cohort):
        y, design = cohort[0], _design(estimator, *cohort[1:])
        fit = lb.fit(y, **design)
        curves = jax.vmap(lambda h: lb.fit(y, h, **design).pdf(x))(
            jnp.append(ladder, fit.bandwidth)
        )
        return jnp.trapezoid((curves - TRUTH.pdf(x)) ** 2, x)

    batched = {name: in_batches(lambda c, _, name=name: scores(name, c)) for name, _ in SETTINGS}

    def row(setting, censored):
        cells = []
        for n in (200, 1000):
            errors = batched[setting[0]](cohorts((400, n), censored, setting[1]), None).mean(axis=0)
            cells.append(float(errors[-1] / errors[:-1].min()))
        return [setting[0], "growing" if setting[1] else "steady", f"{censored:.0%}", *cells]

    rows = itertools.starmap(row, itertools.product(SETTINGS, (0.3, 0.7)))
    table(("ISE over the best", "onsets", "censored", "n = 200", "n = 1,000"), rows)


def stationarity() -> None:
    test = in_batches(lambda c, _: lb.stationarity_test(c[0], entry=c[1], event=c[2]).pvalue, 500)

    def row(growth, censored):
        shares = (
            np.mean(test(cohorts((4000, n), censored, growth), None) < 0.05) for n in (200, 1000)
        )
        return ["growing" if growth else "steady", f"{censored:.0%}", *(f"{s:.1%}" for s in shares)]

    rows = itertools.starmap(row, itertools.product((0.0, 0.3), (0.3, 0.7)))
    table(("rejected at 5%: onsets", "censored", "n = 200", "n = 1,000"), rows)


def cohort_speed() -> None:
    from lifelines import KaplanMeierFitter

    x = np.linspace(0, 12, 50)

    def theirs(y, entry, event):
        return KaplanMeierFitter().fit(y, event, entry=entry).survival_function_at_times(x)

    def ours(y, entry, event):
        return 1 - lb.cdf(y, x, event=event, entry=entry)

    batch, batched = jax.device_get(cohorts((1000, 500), 0.3)), jax.jit(jax.vmap(ours))
    warnings.simplefilter("ignore")
    mine, peer = race(
        lambda: batched(*batch),
        lambda: [theirs(*(a[k] for a in batch)) for k in range(50)],
        rounds=5,
    )
    rows = [
        [
            "1,000 product-limit curves of 500",
            duration(mine.seconds),
            f"{20 * peer.seconds / mine.seconds:.0f}×",
            "",
        ]
    ]
    for n in (10**5, 10**6):
        y, entry, event = cohort = jax.device_get(cohorts(n, 0.3))
        works = {
            name: lambda *c, name=name: lb.fit(c[0], **_design(name, *c[1:])).grid()
            for name in ("product-limit", "Vardi")
        }
        *fits, peer = race(
            *(lambda w=w, c=cohort: w(*c) for w in works.values()),
            lambda c=cohort: theirs(*c),
            rounds=5,
        )
        for (name, work), timing in zip(works.items(), fits, strict=True):
            memory = (
                jax.jit(work).lower(y, entry, event).compile().memory_analysis().temp_size_in_bytes
            )
            speed = f"{peer.seconds / timing.seconds:.1f}×"
            rows.append(
                [
                    f"{name} fit and grid of {n:,}",
                    duration(timing.seconds),
                    speed,
                    f"{memory / 1e6:.0f} MB",
                ]
            )
    table(("work", "time", "as fast as lifelines' product-limit curve", "working memory"), rows)


PARTS = {part.__name__: part for part in (cohort_accuracy, stationarity)}
SPEED_PARTS = {"cohort_speed": cohort_speed}
