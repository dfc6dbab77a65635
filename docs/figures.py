"""Draw every figure of the manual: python docs/figures.py [FOLDER]"""

import contextlib
import re
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import lbjax as lb
from lbjax._api.plotting import place_legend
from lbjax._cli import main

KEY, models = jax.random.key(0), lb.models


def panels(*titles, x_label=None, width=4.6, **options):
    figure, axes = plt.subplots(
        1, len(titles), figsize=(width * len(titles), 3.2), layout="constrained", **options
    )
    for ax, title in zip(np.atleast_1d(axes), titles, strict=True):
        ax.set(title=title, xlabel=x_label)
    return figure, axes


def truth(ax, density):
    x = ax.lines[0].get_xdata()
    ax.plot(x, density(x), color="black", linewidth=1, label="true", zorder=4)
    place_legend(ax)


def transect(ax):
    model = models.mixture([models.gamma(6, 12), models.gamma(36, 24)], [3, 2])
    lb.fit(model.sample(KEY, 1000)).plot(ax, band=True)
    truth(ax, model.pdf)
    ax.set(title="Shrubs on a transect", xlabel="width (m)")


def angle_count(ax):
    rng, plot = np.random.default_rng(0), np.repeat(np.arange(60), 12)
    dbh = 7 + rng.gamma(3.2, rng.uniform(7, 10, 60)[plot])
    lb.fit(dbh, bias="area", cluster=plot, support=(7, np.inf)).plot(ax, band=True)
    ax.set(title="Trees in an angle count", xlabel="diameter (cm)")


def survey(ax):
    rng = np.random.default_rng(0)
    income = np.r_[rng.lognormal(3.2, 0.5, 400), rng.lognormal(4.4, 0.5, 400)]
    lb.fit(income, weights=np.repeat([90.0, 10.0], 400), scale="log").plot(ax)
    ax.set(title="A survey that oversampled the rich", xlabel="income (thousands)")


def cohort(ax):
    y, _, event = models.gamma(3.0).cohort(KEY, 600, follow_up=3)
    lb.fit(y, event=event).plot(ax, curve="survival", band=True, rug=False)
    ax.set(title="A prevalent cohort", xlabel="years since onset")


def _sieved():
    sieves = 45 * 2 ** np.arange(0, 6.1, 0.5)
    y = np.asarray(
        models.mixture([models.lognormal(4.9, 0.33), models.lognormal(6.1, 0.3)], [30, 1]).sample(
            KEY, 10**6, "volume"
        )
    )
    return lb.fit_classes(sieves, np.histogram(y, sieves)[0] / 1e4, bias="volume")


def sieve(ax):
    _sieved().plot(ax)
    ax.set(title="Sand weighed on sieves", xlabel="size (µm)")


SAMPLES = transect, angle_count, survey, cohort, sieve


def alone(draw):
    def figure():
        whole, ax = panels("", width=6.4)
        draw(ax)
        return whole

    return figure


def overview():
    figure, axes = plt.subplots(2, 2, figsize=(10, 6), layout="constrained")
    for draw, ax in zip((transect, angle_count, cohort, sieve), axes.ravel(), strict=True):
        draw(ax)
    return figure


def compared(model, fits, x_label="y"):
    figure, axes = panels(*fits, x_label=x_label, sharey=True, width=9.6 / len(fits))
    for ax, fit in zip(axes, fits.values(), strict=True):
        fit.plot(ax, naive=False, rug=False, label="estimate")
        truth(ax, model.pdf)
    return figure


def bandwidths():
    model = models.paper(2)
    y = model.sample(jax.random.key(1), 500)
    fits = {"Too narrow": 0.006, "The rule of thumb: too wide": "rule_of_thumb", '"auto"': "auto"}
    figure = compared(model, {title: lb.fit(y, h) for title, h in fits.items()})
    figure.axes[0].set_ylim(top=3.1)
    return figure


def boundaries():
    model = models.from_density(lambda x: jax.numpy.exp(-x / 12), (7, np.inf))
    y = model.sample(KEY, 1000)
    fits = {
        "No support declared": lb.fit(y, 2.0),
        "support=(7, inf)": lb.fit(y, 2.0, support=(7, np.inf)),
    }
    return compared(model, fits, "diameter (cm)")


def heaps():
    model, rng = models.gamma(3, 1 / 8), np.random.default_rng(1)
    period = rng.choice([1, 5, 10], 2000, p=[0.6, 0.25, 0.15])
    y = np.maximum(np.round(model.sample(KEY, 2000) / period) * period, 1)
    return compared(
        model,
        {
            "A narrow bandwidth draws the heaps": lb.fit(y, 0.7),
            '"auto" smooths over them': lb.fit(y),
        },
        "weeks",
    )


def log_scale():
    model = models.lognormal(3, 1.2)
    y = model.sample(KEY, 1000, None)
    figure, axes = panels("The linear scale", 'scale="log"', x_label="y", sharex=True, sharey=True)
    for ax, scale in zip(axes, ("linear", "log"), strict=True):
        x = np.geomspace(0.5, 1000, 600)
        fit = lb.fit(y, bias=None, scale=scale, support=(0, np.inf))
        ax.loglog(x, fit.pdf(x), linewidth=2, label="estimate")
        ax.set(ylim=(1e-6, 0.1), ylabel="density per unit of y")
        truth(ax, model.pdf)
    return figure


def bands():
    rng, plot = np.random.default_rng(5), np.repeat(np.arange(30), 40)
    y = np.exp(3.12 + 0.35 * (0.7 * rng.normal(size=30)[plot] + 0.714 * rng.normal(size=1200)))
    figure, axes = panels("Taken as independent", "cluster=plot", x_label="y", sharey=True)
    for ax, cluster in zip(axes, (None, plot), strict=True):
        lb.fit(y, 2.0, cluster=cluster).plot(ax, band=True, naive=False, rug=False)
        truth(ax, models.lognormal(3.12 - 0.35**2, 0.35).pdf)
    return figure


def durations():
    model = models.gamma(3.0)
    y, entry, event = model.cohort(KEY, 1000, follow_up=2)
    figure, (left, right) = panels(
        "Ignoring the design", "Using it", x_label="years", sharey=True, sharex=True
    )
    lb.fit(y, bias=None).plot(left, label="as a plain sample", rug=False, color="C3")
    lb.fit(y).plot(left, label="as if none were censored", naive=False, rug=False, color="C1")
    lb.fit(y, event=event).plot(right, label="Vardi", naive=False, rug=False, band=True)
    lb.fit(y, event=event, entry=entry).plot(right, label="product-limit", naive=False, rug=False)
    for ax in (left, right):
        truth(ax, model.pdf)
    return figure


def classes():
    fit = _sieved()
    figure, (left, right) = panels(
        "As weighed: by volume", "By number", x_label="size (µm)", sharex=True
    )
    fit.biased("volume").plot(left, label="by volume")
    fit.plot(right, label="by number", naive=False)
    return figure


def comparing():
    rng, plot = np.random.default_rng(1), np.repeat(np.arange(40), 16)
    pine, fertility = rng.random(640) < 0.5, rng.uniform(0.8, 1.25, 40)[plot]
    dbh = fertility * np.where(pine, rng.gamma(12, 2.9, 640), rng.gamma(9, 3.3, 640))
    figure, (left, right) = panels("", "", x_label="diameter (cm)")
    for name, rows in (("spruce", ~pine), ("pine", pine)):
        fit = lb.fit(dbh, bias="area", weights=rows, cluster=plot)
        for ax, curve in ((left, "pdf"), (right, "cdf")):
            ax.set_xlim(0, 65)
            fit.plot(ax, label=name, curve=curve, naive=False, rug=False, band=True)
    result = lb.compare(dbh, pine, bias="area", cluster=plot)
    mean = result.mean
    left.set_title(
        f"The means differ by {mean.value:.1f} cm ({mean.lower:.1f} to {mean.upper:.1f})"
    )
    right.set_title(f"The CDFs differ by up to {result.statistic:.2f} (p = {result.pvalue:.1g})")
    return figure


def cruise(folder):
    """By the page's own file and command."""
    page = (Path(__file__).parent / "cruise.md").read_text(encoding="utf-8")
    command = re.findall(r"^lbjax (.*)", page, re.M)[-1].split()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        exec(re.search(r"```python(.*?)```", page, re.S)[1], {})
        main([*command, "--plot", str(folder / "cruise.png")])


FIGURES = {draw.__name__: alone(draw) for draw in SAMPLES} | {
    draw.__name__: draw
    for draw in (
        overview,
        bandwidths,
        boundaries,
        heaps,
        log_scale,
        bands,
        durations,
        classes,
        comparing,
    )
}

if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "figures"
    folder.mkdir(exist_ok=True)
    plt.rcParams.update(
        {"axes.spines.top": False, "axes.spines.right": False, "axes.titlesize": 11}
    )
    warnings.simplefilter("ignore", lb.DoubtfulResultWarning)  # some figures show what is doubtful
    for name, draw in FIGURES.items():
        draw().savefig(
            folder / f"{name.replace('_', '-')}.png", dpi=100, metadata={"Software": None}
        )
        plt.close("all")
    cruise(folder.resolve())
