"""What every design ends as: values Yᵢ, masses pᵢ that add up to 1, and how the masses vary."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine import plan
from .._engine.budget import fall_back, sum_over
from .._engine.compiling import Tree, is_traced, runs_now
from .._engine.host import AnyArray, on_host, padded, padded_length, shared_length
from .._engine.numerics import Pytree, least, negligible, ranges_and_tallies, search, static
from .._engine.status import Status, flag, worst

# What each array holds at a hidden row.
HIDDEN = {
    "recorded": np.inf,
    "weights": 0,
    "counts": 0,
    "clusters": 0,
    "strata": 0,
    "empty": False,
    "copies": 1,
}
_SHORT_SUM = 2**11  # equal terms, which add up to within 3e-5 in float32


class Response(Pytree):
    """How the masses would respond to another sample: all that later code knows of the design.

    These answers are for masses that each follow from their own row, by a bias or a weight.
    Durations and classes estimate their masses together, and override some.
    """

    # Whether the masses were estimated together, so that a row's mass is not its own.
    joint: ClassVar[bool] = False
    # Whether the masses sit on observed values. If not they trace a curve, with no ties or steps.
    stepped: ClassVar[bool] = True

    @property
    def located(self) -> tuple[Any, Any]:
        """The sizes beyond which only the whole mass is known, and its shape is a guess."""
        return -np.inf, np.inf

    @property
    def exact(self) -> bool:
        """Whether the masses are known, and would be the same in another sample."""
        return False

    def check_other_column(self) -> None:
        """Raise if the rows cannot be paired with those of another column."""

    def pull_back(self, on_log_masses: Array, on_placed: Array) -> Array:
        """Each row's influence on an estimate with these slopes in log pᵢ and in `placed`."""
        return on_log_masses

    def draws(self, drawn: Array, masses: Array, seen: Array) -> tuple[Array, Array, Array]:
        """For each influence, how many draws it stands for, one's mass, and how many were seen."""
        return drawn, masses, seen

    def leverages(self, sample: "Sample") -> Array:
        """How much one observation in each row weighs in the estimate of a share."""
        return sample.single_masses

    def share_below(self, sample: "Sample", x: Array) -> Array:
        """The part of each row's mass that lies at or below x."""
        return (sample.values <= x).astype(sample.dtype)

    def share_within(self, sample: "Sample", h: Array) -> Array | int:
        """The part of an observation's mass that the curve keeps within a bandwidth of it."""
        return 1

    def outermost(self, sample: "Sample") -> Array:
        """Each row's observations at the least value, and then at the greatest."""
        return sample.frequencies * (sample.values == jnp.stack([sample.low, sample.high])[:, None])

    def tails_of_mean(
        self, sample: "Sample", skew: Array, missed: Array, critical: Array
    ) -> tuple[Array, Array]:
        """The mean's skewness and the pull of a missed value at each end, given the usual ones."""
        return skew, missed

    def with_guesses(self, sample: "Sample", half_widths: Array) -> Array:
        """Those of the mean's interval, widened for any sizes that were not measured."""
        return half_widths

    def for_bands(self, sample: "Sample") -> "Sample":
        """The sample from which the errors of a curve at a point are taken."""
        return self.open_ended(sample)

    def doubt(self, sample: "Sample", usual: Callable[[], Array]) -> Array:
        """A negative `Status` if intervals cannot be trusted. `usual` tests the rows."""
        return usual()

    def doubt_of_mean(self, sample: "Sample") -> Array | int:
        """A negative `Status` if the mean itself is partly a guess."""
        return 0

    def one_event(self, counts: Array, remaining: Array) -> tuple[Array, Array] | None:
        """The least and greatest share of the remaining rows' mass that one more event would take.

        It is None unless the masses come from risk sets.
        """
        return None

    def has_large_remainder(self, sample: "Sample") -> Array:
        """Whether the last mass is large only because it took all that the others left."""
        return jnp.bool_(False)

    def open_ended(self, sample: "Sample") -> "Sample":
        """The sample with such a remainder taken as unplaced, which is how intervals treat it."""
        return sample


class Sample(Pytree):
    """The weighted empirical distribution: a value and a mass pᵢ for each row.

    A row is hidden, and has no mass, if it is padding or has a count or weight of 0.
    Under a named bias no weights are stored, since masses are quicker to derive than to read.
    """

    recorded: Array  # the values, with +inf at hidden rows
    weights: Array | None  # `relative_masses`, or None if they follow from `power` alone
    counts: Array | None  # None when every visible row was seen once
    low: Array
    high: Array
    total: Array  # the sum of counts × weights
    status: Array
    power: int = static()  # k, under a bias yᵏ
    expansion: Any = None  # how much of the population a weight of 1 stands for
    clusters: Array | None = None  # labels from 0 to below the length
    response: Response = Response()
    unplaced: Array | None = None  # the share of the population that lies beyond `high`
    window: tuple[Array, Array] | None = None  # the times between which durations were seen
    strata: Array | None = None  # labels, as for clusters
    empty: Array | None = None  # how often a hidden row was drawn, if it has a weight of 0
    given: Any = None  # the number of rows before padding
    copies: Array | None = None  # how many empty clusters the cluster of a hidden row stands for
    # Bounds on the labels, which shorten the arrays of totals. With none, the length is the bound.
    most_clusters: int | None = static(default=None)
    most_strata: int | None = static(default=None)

    @property
    def length(self) -> int:
        return self.recorded.shape[-1]

    @property
    def dtype(self) -> jnp.dtype:
        return self.recorded.dtype

    @property
    def visible(self) -> Array:
        return self.recorded < jnp.inf

    @property
    def values(self) -> Array:
        """The recorded values, with the least of them in each hidden row."""
        return jnp.where(self.visible, self.recorded, self.low)

    @property
    def frequencies(self) -> Array:
        return self.visible.astype(self.dtype) if self.counts is None else self.counts

    @property
    def observations(self) -> Array:
        """The number of observations, including those with no mass, such as censored ones."""
        return self.sum(lambda piece: piece.frequencies.sum())

    @property
    def relative_masses(self) -> Array:
        """The mass of one observation at each row, over the largest. It works `on_host` too."""
        if self.weights is not None:
            return self.weights
        if self.power == 0:
            return self.visible.astype(self.dtype)
        low = lax.stop_gradient(self.low) if is_traced(self.low) else self.low
        return (low / self.recorded) ** self.power

    @property
    def single_masses(self) -> Array:
        """pᵢ of one observation at each row. The largest is 1 / total."""
        return self.relative_masses * (1 / self.total)

    @property
    def masses(self) -> Array:
        return self.repeated(self.single_masses)

    @property
    def placed(self) -> Array | int:
        """The share of the population that the masses describe."""
        return 1 if self.unplaced is None else 1 - self.unplaced

    @property
    def start(self) -> Array:
        """The time that durations are conditioned on surviving to, or else −inf."""
        first = jnp.zeros_like(self.low) if self.window is None else self.window[0]
        return jnp.where(first > 0, first, -jnp.inf)

    @property
    def independent(self) -> bool:
        """Whether the observations were drawn one by one from the whole population."""
        return self.clusters is None and self.strata is None

    @property
    def informative(self) -> Array:
        """The frequencies, without the observations that were given no mass."""
        return self.frequencies * (self.single_masses > 0)

    def repeated(self, per_observation: Array) -> Array:
        """Add a quantity, 0 at hidden rows, over the observations that share each row."""
        return per_observation if self.counts is None else per_observation * self.counts

    def by_cluster(self, per_row: Array) -> Array:
        """The total of each cluster. With no labels, each row is its own."""
        if self.clusters is None:
            return per_row
        return sum_by(self.clusters, per_row, self.most_clusters)

    def with_bounds_on_labels(self) -> "Sample":
        """For a long concrete sample, whose clusters and strata are usually far fewer than rows."""
        if self.length <= plan.PIECE or is_traced(self.clusters, self.strata):
            return self
        clusters, strata = (
            None if labels is None else padded_length(int(on_host(labels)[0].max()) + 1)
            for labels in (self.clusters, self.strata)
        )
        return self._replace(most_clusters=clusters, most_strata=strata)

    def failed_if(self, condition: Array, status: Status) -> "Sample":
        return self._replace(status=worst(self.status, flag(condition, status)))

    def with_masses(self, masses: Array) -> "Sample":
        """The same observations with other masses, of any total, for the same population."""
        singles = masses / jnp.where(self.frequencies > 0, self.frequencies, 1)
        weights = singles / lax.stop_gradient(singles.max())
        total = self.repeated(weights).sum()
        expansion = self.expansion * (self.total / total)
        return self._replace(weights=weights, total=total, expansion=expansion)

    def keeping(self, kept: Array) -> "Sample":
        """With the other rows empty, as if their weights were 0."""
        assert self.empty is not None
        recorded, weights = jnp.where(kept, self.recorded, jnp.inf), self.relative_masses * kept
        rest = self._replace(
            recorded=recorded,
            weights=weights,
            counts=None if self.counts is None else self.counts * kept,
            empty=self.empty + (self.frequencies * ~kept).astype(self.empty.dtype),
            low=least(recorded),
        )
        return rest._replace(total=rest.repeated(weights).sum())

    def unweighted(self) -> "Sample":
        """The same observations with equal masses."""
        equal = self._replace(weights=None, power=0, total=self.observations)
        return equal._replace(response=Response(), unplaced=None)

    def thinned(self, most: int) -> "Sample":
        """An evenly spread choice of at most `most` rows with mass. Their masses do not change."""
        if self.length <= most:
            return self
        has_mass, places = self.relative_masses > 0, jnp.arange(1, self.length + 1, dtype=jnp.int32)
        _, last, count = ranges_and_tallies({}, jnp.where(has_mass, places, 0), has_mass)
        wanted = _spread_over(jnp.maximum(count, most), most)
        # Usually the rows with mass come first. If not, finding the k-th takes a slow running sum.
        rows = fall_back(
            last == count,
            jnp.where(wanted < count, wanted, self.length),
            lambda: search(jnp.cumsum(has_mass, dtype=jnp.int32), wanted, "right"),
        )
        return self.map_rows(lambda array, fill: array.at[rows].get(mode="fill", fill_value=fill))

    def in_shared_form(self) -> "Sample":
        """Only the values and masses, padded to one of three lengths.

        Outside `jit`, work that needs no more is then compiled once for most sizes and designs.
        """
        if not runs_now() or self.length > plan.PIECE or self.recorded.ndim > 1:
            return self
        host = self._replace(strata=None, empty=None, given=None, copies=None).on_host()
        plain = host._replace(weights=host.relative_masses, power=0, response=Response())
        return plain.padded(shared_length(self.length))

    def on_host(self) -> "Sample":
        """A concrete sample with NumPy's rows, whose `relative_masses` need nothing compiled."""
        host = self.map_rows(lambda array, _: on_host(array)[0])
        return host._replace(low=on_host(self.low)[0])

    def padded(self, length: int | None = None) -> "Sample":
        """With hidden rows at the end, by default as many as a concrete sample would have."""
        length = length or padded_length(self.length)
        if length == self.length:
            return self
        return self.map_rows(lambda array, fill: padded(array, length, fill))

    def map_rows(self, function: Callable[[Array, float], Array]) -> "Sample":
        """Change each array that is as long as the sample, given it and what hides a row."""
        return self._replace(**{k: function(a, HIDDEN[k]) for k, a in self._rows().items()})

    def _rows(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in HIDDEN if getattr(self, name) is not None}

    def sum(self, term: Callable[["Sample"], Tree], piece: int = plan.PIECE) -> Tree:
        """Add up `term` over pieces of the sample."""
        if self.length <= piece:
            return term(self)
        whole = self.padded(self.length + -self.length % piece)
        pieces = whole.map_rows(lambda array, _: array.reshape(-1, piece))._rows()
        return sum_over(lambda rows: term(self._replace(**rows)), pieces)


def sum_by(index: Array, terms: Array, size: int | None = None) -> Array:
    """The sum of the terms that have each index, up to `size` or else the number of terms."""

    def scattered(index: Array, terms: Array, size: int | None = size) -> Array:
        totals = jnp.zeros_like(terms, shape=size or len(terms))
        return totals.at[index].add(terms, mode="drop", wrap_negative_indices=False)

    if len(terms) <= plan.PIECE or terms.dtype != jnp.float32:
        return scattered(index, terms)

    def in_two_stages() -> Array:
        """A long float32 sum drifts. So an index with k terms first deals them among k cells."""
        sizes = scattered(index, jnp.ones_like(index))
        rows = jnp.arange(len(index), dtype=jnp.int32)
        cells = (jnp.cumsum(sizes) - sizes)[index] + rows // _SHORT_SUM % sizes[index]
        cells = jnp.where((index >= 0) & (index < len(sizes)), cells, len(index))
        return scattered(jnp.zeros_like(index).at[cells].set(index), scattered(cells, terms, None))

    longest = scattered(index, (terms != 0).astype(jnp.int32)).max()
    return fall_back(longest <= _SHORT_SUM, scattered(index, terms), in_two_stages)


def _spread_over(size: AnyArray, count: int) -> AnyArray:
    """One index from each of `count` equal stretches of range(size), in no periodic pattern."""
    steps = np.arange(count + 1, dtype=np.int32)
    starts = size // count * steps + size % count * steps // count
    places = steps[:-1].astype(float) ** 2 * 0.6180339887498949
    places = (0.999 * (places - np.floor(places))).astype(np.float32)
    return starts[:-1] + ((starts[1:] - starts[:-1]) * places).astype(np.int32)


def observations_on_host(sample: Sample, most: int | None = None) -> list[np.ndarray]:
    """The values, relative masses and counts of a concrete sample's visible rows, in float64.

    With `most`, they are those of `sample.thinned(most)`.
    """
    host = sample.on_host()
    shown = host.visible if most is None or host.weights is None else host.weights > 0
    count = np.count_nonzero(shown)
    rows = np.arange(count) if most is None or count <= most else _spread_over(count, most)
    if not shown[:count].all():  # Usually the hidden rows come last, and need no search.
        rows = np.flatnonzero(shown)[rows]
    part = host.map_rows(lambda array, _: array[rows].astype(float))
    return list(map(np.asarray, (part.recorded, part.relative_masses, part.frequencies)))


def atoms(values: Array, masses: Array, source: Sample) -> Sample:
    """Points with given masses that stand in for a sample, such as its binned form."""
    one = jnp.ones((), values.dtype)
    return Sample(values, masses, None, source.low, source.high, one, source.status, 0)


class Moments(NamedTuple):
    size: Array  # n
    mean: Array  # Cox's mean, Σ pᵢYᵢ
    spread: Array  # σ̂
    concentration: Array  # Σ pᵢ², one over the effective size


def moments(sample: Sample, exact: bool = False) -> Moments:
    """If a design put all the mass on one value, the spread is 1% of the range, unless `exact`."""

    def first(piece: Sample) -> tuple[Array, ...]:
        masses = piece.masses
        terms = (
            piece.informative,
            piece.frequencies,
            masses * piece.values,
            masses * piece.single_masses,
        )
        return tuple(term.sum() for term in terms)

    size, with_massless, centre, concentration = sample.sum(first)
    span = lax.stop_gradient(sample.high - sample.low)  # keeps the squares in range

    def second(piece: Sample) -> tuple[Array, Array]:
        offsets = (piece.values - centre) * (1 / span)
        return jnp.sum(piece.masses * offsets), jnp.sum(piece.masses * offsets**2)

    shift, variance = sample.sum(second)
    spread = span * jnp.sqrt(jnp.maximum(variance - shift**2, jnp.finfo(sample.dtype).tiny))
    if not exact:
        rounding = 8 * (jnp.finfo(sample.dtype).eps * jnp.abs(centre) + negligible(span) * span)
        spread = jnp.where((size < with_massless) & (spread <= rounding), span / 100, spread)
    return Moments(size, centre + span * shift, spread, concentration)
