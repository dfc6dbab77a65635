import pytest

import lbjax as lb


def run(*arguments, **options):
    return lb.study.run(*arguments, progress=False, **options)


def assert_rows_agree(row, wanted):
    """Labels and counts exactly, and figures to float32's rounding of a flat minimum."""
    assert row == {
        key: pytest.approx(value, rel=1e-3, abs=1e-5) if isinstance(value, float) else value
        for key, value in wanted.items()
    }
