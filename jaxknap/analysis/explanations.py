"""`explain`: why each item is in or out."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import is_traced, with_tangent_of
from ..core.model import describe
from ..core.solution import Solution, Status
from ..core.text import html_table, item_names, text_table
from ..problems import Problem
from ..search.api import request_for
from .decisions import listed, status_names
from .runners_up import with_shares


class Explanation(eqx.Module):
    """The best selection, and for each item the best that treats it the other way: its flip."""

    solution: Solution
    loss: Array
    """What each flip gives up. It is inf if there is none, and NaN if a limit came before any."""
    least_loss: Array
    """No selection that flips the item gives up less. This is what is proven."""
    status: Array
    """For each item. `OPTIMAL` where its `loss` is proven, an infinite one included."""
    flips: Array
    """For each item, the selection of its flip as booleans. All false where there is none."""
    names: tuple[str, ...] | None = eqx.field(static=True)

    def table(self) -> dict[str, Any]:
        """A row for each item: its loss, and what else would come in and go out with its flip."""
        if np.ndim(self.loss) > 1:
            raise ValueError("a table shows one problem, not a batch: pick one with jax.tree.map")
        x, flips, loss = (np.asarray(a) for a in (self.solution.x, self.flips, self.loss))
        names = item_names(self.names, len(x))
        columns: dict[str, Any] = {"item": names, "x": x, "loss": loss, "adds": [], "drops": []}
        for item, flip in enumerate(flips):
            changed = (flip != x) & np.isfinite(loss[item])
            changed[item] = False
            columns["adds"].append(listed(names, changed & flip))
            columns["drops"].append(listed(names, changed & ~flip))
        unproven = {"least_loss": np.asarray(self.least_loss), "status": status_names(self.status)}
        return columns | unproven

    def _shown(self) -> dict[str, Any]:
        return readable(self.table())

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.loss) > 1:
            return f"Explanation(loss={describe(self.loss)})"
        return text_table(self._shown())

    def _repr_html_(self) -> str | None:
        return None if np.ndim(self.loss) > 1 else html_table(self._shown())


def readable(table: dict[str, Any]) -> dict[str, Any]:
    """An explanation's table for people: the closest calls first, and no column that is idle."""
    order = np.argsort(table["loss"], kind="stable")
    table = table | {"x": [{1: "in", 0: "out"}.get(share, "") for share in table["x"]]}
    idle = ("least_loss", "status") if set(table["status"]) == {"optimal"} else ()
    headings = {"x": "now"}
    return {
        headings.get(name, name): [column[k] for k in order]
        for name, column in table.items()
        if name not in idle
    }


def explain(
    problem: Problem,
    *,
    gap: float = 1e-6,
    time_limit: float | None = None,
    node_limit: int | None = None,
    key: Array | None = None,
    progress: bool | None = None,
) -> Explanation:
    """For each item, what the best selection that treats it the other way gives up, with proof.

    That `loss` is also how far the item's profit can move, down if it is taken and up if not,
    before the decision changes. It is known to within `gap` times the values that it compares.

    The options are those of `solve`, and so are batches, `jit`, `vmap` and `grad`. The limits hold
    for all of a problem's items together, and those that a limit leaves unproven have its status.

    >>> import jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([10, 20, 30], [1, 4, 3]), 50, 0.9, rate=[6, 5, 4])
    >>> jk.explain(problem).loss.tolist()
    [60.0, 20.0, 20.0]
    """
    from ..search.related import calls, flips  # these load Numba

    limits = {"time_limit": time_limit, "node_limit": node_limit}
    request = request_for("explain", problem, gap=gap, key=key, progress=progress, **limits)
    found = calls.ask(flips.best_and_flips, problem.size + 1, request, problem.replace(names=None))
    batch, numpy = (slice(None),) * (found.value.ndim - 1), jnp if is_traced(found) else np
    best, others = (jax.tree.map(lambda a, k=k: a[*batch, k], found) for k in (0, slice(1, None)))
    value, status = best.value[..., None], best.status[..., None]
    none = (others.status == Status.FAILED.value) & ~numpy.isnan(value)

    def behind(other: Any, precise: Any) -> Any:
        rough = value - other
        loss = with_tangent_of(precise, rough) if numpy is jnp else precise
        loss = numpy.where(numpy.isnan(rough), np.nan, numpy.where(precise < 0, 0, loss))
        return numpy.where(none, np.inf, loss)

    loss = behind(others.value, others.stats["loss"])
    least_loss = behind(others.bound, others.stats["least_loss"])
    # A loss is a difference, so it is no surer than the best selection, unless it is infinite.
    status = numpy.where(none, np.int32(Status.OPTIMAL), numpy.maximum(others.status, status))
    return Explanation(with_shares(best), loss, least_loss, status, others.x, problem.names)
