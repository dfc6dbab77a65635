"""A fit as a line or an HTML table, and rows as aligned text."""

import html
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from .._core.status import Status, is_traced

if TYPE_CHECKING:
    from .._fitting.result import Fit


def as_one_line(fit: "Fit") -> str:
    shown = {"kernel": repr(fit._kde.kernel.name)}
    if _is_concrete(fit):
        shown |= {"batch": str(fit._status.shape)} if fit._status.ndim else _figures(fit)
    return f"Fit({', '.join(f'{name}={text}' for name, text in shown.items())})"


def as_html(fit: "Fit") -> str | None:
    if not _is_concrete(fit) or fit._status.ndim:
        return None
    rows = {"kernel": fit._kde.kernel.name, **_figures(fit)}
    if (status := Status[rows["status"]]) is not Status.OK:
        rows["status"] += f": {status.message}"
    cells = (
        f"<tr><th>{name.replace('_', ' ')}</th><td>{html.escape(text)}</td></tr>"
        for name, text in rows.items()
    )
    return f"<table><caption>lbjax.Fit</caption>{''.join(cells)}</table>"


def _is_concrete(fit: "Fit") -> bool:
    """Not so under a transformation, nor once `jax.tree.map` has put other things in its leaves."""
    leaves = [fit._status, fit.bandwidth, *jax.tree.leaves(fit)]
    arrays = all(isinstance(leaf, Array | np.ndarray | np.generic) for leaf in leaves)
    return arrays and not is_traced(*leaves)


def _figures(fit: "Fit") -> dict[str, str]:
    known, h, status = jax.device_get((fit._described(), fit.bandwidth, fit.status))
    if fit._bars is not None:
        shown = {"classes": str(fit._bars.number)}
    else:
        shown = ({} if fit._kde.scale.linear else {"scale": "'log'"}) | {"bandwidth": f"{h:.4g}"}
    if known["start"] > 0:
        shown["start"] = f"{known['start']:.4g}"
    shown["restricted_mean" if known["unplaced"] > 0 else "mean"] = f"{known['mean']:.4g}"
    shown["effective_size"] = f"{known['effective_size']:.4g}"
    if known["unplaced"] > 0:
        shown["unplaced"] = f"{known['unplaced']:.4g}"
    return shown | {"status": Status(int(status)).name}


def aligned(rows: list[list[str]], justify: Callable[[str, int], str] = str.ljust) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(justify, row, widths)).rstrip() for row in rows]
