"""Every row of data is read, or the reader refuses."""

import csv
import io

import numpy as np
import pytest

from .tables import read

LABELS = [
    *("Key West", "#A7", "* star", "†", "Note", "Data centre: 2", "Source: river", "# 5", "Legend"),
    *("Total", "Mean Creek", "Average", "SD", "Max", "width", "site", "m", "cm", "-", "---", "007"),
    *("12", "3.5", "1,5", "<5", "2024-03-18 10:30", "a;b", "a|b", "a\tb", 'the "big" one', "~~~"),
    *("two\nlines", "```", "Höhe", "東京", "None", "sep=;", "oak", "New York City", "(1)", "[x]"),
]
ABOVE = [[], [["Survey of 1988"]], [["Shrubs"], []], [["width"], ["Operator: AB"], []]]
BELOW = [[], [[], ["Measured in May by tape"]], [["Source: the field book"]], [[], []]]


def random_table(rng):
    """Its bytes, how to ask for its values, and what they are."""

    def one_of(choices):
        return choices[rng.integers(len(choices))]

    values = np.round(rng.gamma(3, 10, one_of([3, 6, 20, 60])), rng.integers(3)) + 1
    columns = [["width", *(f"{value:g}" for value in values)]]
    for name in ("site", "when", "tag")[: rng.integers(4)]:
        labels = rng.choice(LABELS, one_of([1, 2, 5, 40]))
        columns.insert(rng.integers(len(columns) + 1), [name, *rng.choice(labels, len(values))])
    place = [column[0] for column in columns].index("width")
    rows, gaps = [list(row) for row in zip(*columns, strict=True)], rng.random(len(values)) < 0.05
    for k in np.flatnonzero(gaps):
        rows[1 + k][place] = one_of(["", "NA"])
    if rng.random() < 0.2:
        rows.insert(rng.integers(1, len(rows)), [])
    rows = one_of(ABOVE) + rows + one_of(BELOW)
    if rng.random() < 0.3:
        rows = [row + [""] * (len(columns) - len(row)) for row in rows]
    csv.writer(stream := io.StringIO(), delimiter=one_of(",;\t")).writerows(rows)
    return stream.getvalue().encode(), one_of(["width", "width", str(place + 1)]), values[~gaps]


def test_tables_with_arbitrary_labels_and_margins():
    rng, refused = np.random.default_rng(0), 0
    for _ in range(400):
        data, column, values = random_table(rng)
        try:
            found = read(data, column).values
        except ValueError:
            refused += 1
        else:
            np.testing.assert_allclose(found, values, err_msg=f"{column} of {data!r}")
    assert refused < 100  # the labels are chosen to mislead, and some are "Total"


@pytest.mark.parametrize("row", ["Key West,2024-03-18 10:30", "#A7,x", "Note 5: dry,x", "* a,x"])
def test_how_a_row_begins_does_not_make_it_a_note(row):
    found = read("site,when,w\n" + f"{row},3.9\n{row},4.2\n" * 150, "w")
    assert (len(found.values), found.remarks) == (300, [])


def blocks(label, figure, sizes=(20, 20, 20), first=False):
    rng, lines = np.random.default_rng(1), ["id,site,w"]
    for size in sizes:
        values = np.round(rng.gamma(3, 10, size), 1)
        rows, summary = (
            [f"{k},a,{v}" for k, v in enumerate(values)],
            f"{label},{figure(values):.2f}",
        )
        lines += [summary, *rows] if first else [*rows, summary]
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (blocks("Total,a", np.sum), 22),
        (blocks("9,Oak Total", np.sum, (2, 3, 2)), 4),
        (blocks("9,Total", lambda values: 1.1 * values.sum()), 22),
        (blocks(",", np.sum, (3, 4)), 5),
        (blocks(",", np.mean, (30,)), 32),
        (blocks("9,Mean of plot 3", np.mean, (3, 3, 3)), 5),
        (blocks(",", np.mean, (30,)) + "\n,,14.2", 32),
        (blocks("9,Max", np.max), 22),
        (blocks("9,Max_w", np.max), 22),
        (blocks("9,Итого", np.sum, first=True), 2),
        (blocks("9,n", len, (30,)), 32),
        (blocks("9,Total", np.sum, (2000, 2000)), 2002),
    ],
    ids=range(12),
)
def test_a_row_that_may_be_a_total_stops_the_reader(text, line):
    with pytest.raises(ValueError, match=f"line {line}: .* total .*--no-totals"):
        read(text, "w")
    assert len(read(text, "w", no_totals=True).values) == text.count("\n")


@pytest.mark.parametrize("first", [False, True])
def test_a_sum_with_an_unknown_label_is_read_and_said(first):
    found = read(blocks("9,Kaikki", np.sum, (30,), first), "w")
    assert len(found.values) == 31 and "the sum of the others" in found.remarks[0]


def test_no_row_is_a_total_for_its_value_alone():
    for seed in range(100):  # 74 has a value that is nearly the sum of those above it.
        values = np.random.default_rng(seed).lognormal(3, 1.5, 300).round(1)
        found = read("w\n" + "".join(f"{value}\n" for value in values), "w")
        assert (found.values.tolist(), found.remarks) == (values.tolist(), [])


def test_groups_that_are_named_like_summaries_are_read():
    rng = np.random.default_rng(0)
    for _ in range(100):
        values = rng.integers(1, 6, 40)
        labels = rng.choice(["Poor", "Average", "Mean Creek", "Max", ""], len(values))
        text = "g,w\n" + "".join(f"{g},{v}\n" for g, v in zip(labels, values, strict=True))
        assert read(text, "w").values.tolist() == values.tolist()


def test_a_word_in_a_remark_makes_no_total():
    text = "w,note\n12,\n31,\n17,\n25,total defoliation\n19,\n"
    assert read(text, "w").values.tolist() == [12, 31, 17, 25, 19]


@pytest.mark.parametrize(
    "text", ['g,w\na,1\n",2\n",3\nb,4\n', 'g,w,note\na,1,\nb,2,"big\nc,3,\nd,4,tall"\n']
)
def test_quotes_do_not_swallow_rows(text):
    with pytest.raises(ValueError, match="line 3: a quote"):
        read(text, "w")


def test_a_few_rows_that_stand_apart_are_read_and_said():
    found = read(blocks("9,a", np.max, (9,)) + "\n\n,Year,2024\n", "w")
    assert found.values[-1] == 2024 and "--last-line 11" in found.remarks[0]
