"""Simulated annealing over a whole packing (Kirkpatrick, Gelatt and Vecchi, 1983).

Overloads and violated side constraints are allowed on the way, at a penalty. The items that are
left out form one more bin, without cost or profit. At a given temperature, each iteration does
this:

1. Propose to exchange one or two items of a bin for up to two of another.
2. Accept by the Metropolis rule. The cheap terms come first, so that most moves are rejected early.
3. Record the packing if it is feasible and the best so far.

`packer.py` chooses the penalties and lowers the temperature.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...search.compiled import compiled, inlined
from .loads import BinModel, add_to_rows, exchange, is_violated, overload_of, uniform

Pair = tuple[Any, Any]
"""Up to two items, with −1 for none."""

_VIOLATION_TOLERANCE = 1e-11
"""A smaller violation of the side constraints is the rounding error of many moves."""


class Energy(NamedTuple):
    """The function to minimise: the penalties on overload and violation, less the packed profit."""

    profit: np.ndarray
    overload_penalty: float
    violation_penalty: float
    empty_bin: float
    """The violation that an empty bin counts as: 0, unless all bins must be used."""


class State(NamedTuple):
    order: np.ndarray
    """The items that may move, with similar ones adjacent."""
    must: np.ndarray
    place: np.ndarray
    types: np.ndarray
    """Each bin's type."""
    ring: np.ndarray
    """Each item's successor and predecessor in the circular list of its bin."""
    head: np.ndarray
    """One item of each bin, or −1."""
    sums: np.ndarray
    """The summed features: a row for each bin, and two for a trial move."""
    use: np.ndarray
    """Each bin's total in each side constraint."""
    overloads: np.ndarray
    violation: np.ndarray
    """Each bin's total violation of the side constraints."""
    best: np.ndarray
    """Each item's bin in the best feasible packing so far."""
    random: np.ndarray

    @classmethod
    def of(
        cls,
        model: BinModel,
        order: np.ndarray,
        must: np.ndarray,
        place: np.ndarray,
        types: np.ndarray,
    ) -> "State":
        bins = len(types)
        place = np.where(place < 0, bins, place)
        return cls(
            order=order,
            must=must,
            place=place,
            types=np.append(types, 0),
            ring=np.zeros((len(place), 2), np.int64),
            head=np.full(bins + 1, -1),
            sums=np.zeros((bins + 3, model.features.shape[1])),
            use=np.zeros((bins + 1, len(model.lower))),
            overloads=np.zeros(bins + 1),
            violation=np.zeros(bins + 1),
            best=place.copy(),
            random=np.ones(1, np.uint64),
        )


@inlined
def _enter(model: BinModel, state: State, item: int, number: int) -> None:
    first = state.head[number]
    ring = state.ring
    ring[item, 0], ring[item, 1] = (item, item) if first < 0 else (first, ring[first, 1])
    ring[ring[item, 0], 1] = ring[ring[item, 1], 0] = item
    state.head[number] = item
    state.place[item] = number
    state.violation[number] += add_to_rows(model, state.types[number], state.use[number], item, 1.0)


@inlined
def _move(model: BinModel, state: State, items: Pair, number: int) -> None:
    """Move items to bin `number`. The caller updates the sums and the overloads."""
    for item in items:
        if item >= 0:
            old = state.place[item]
            after = state.ring[item, 0]
            before = state.ring[item, 1]
            state.ring[before, 0], state.ring[after, 1] = after, before
            state.head[old] = -1 if after == item else after
            state.violation[old] += add_to_rows(model, state.types[old], state.use[old], item, -1.0)
            _enter(model, state, item, number)


@inlined
def _overload_after(
    model: BinModel, state: State, added: Pair, dropped: Pair, number: int, row: int
) -> float:
    """The overload of bin `number` after a move. Its new sums are written to `row`."""
    if number == len(state.head) - 1:
        return 0.0
    exchange(model, state.sums[number], added[0], dropped[0], state.sums[row])
    if added[1] >= 0 or dropped[1] >= 0:
        exchange(model, state.sums[row], added[1], dropped[1], state.sums[row])
    return overload_of(model, state.sums[row])


@inlined
def _violation(energy: Energy, state: State, number: int) -> float:
    """A bin's violation of the side constraints, which apply only to the bins in use."""
    if number == len(state.head) - 1:
        return 0.0
    return state.violation[number] if state.head[number] >= 0 else energy.empty_bin


@inlined
def _is_infeasible(model: BinModel, energy: Energy, state: State, number: int) -> int:
    return int(
        is_violated(model, state.overloads[number])
        or _violation(energy, state, number) > _VIOLATION_TOLERANCE
    )


@inlined
def _lost_profit(energy: Energy, state: State, leaving: Pair, joining: Pair) -> float:
    """The profit that is lost if `leaving` are left out and `joining` are packed."""
    lost = 0.0
    for k in range(2):
        if leaving[k] >= 0:
            lost += math.inf if state.must[leaving[k]] else energy.profit[leaving[k]]
        if joining[k] >= 0:
            lost -= energy.profit[joining[k]]
    return lost


@inlined
def _rebuild(model: BinModel, energy: Energy, state: State) -> tuple[float, int]:
    """Rebuild the state from `place`. Returns the energy and the number of infeasible bins."""
    out = len(state.head) - 1
    total = 0.0
    infeasible = 0
    for number in range(out + 1):
        state.head[number] = -1
        state.violation[number] = model.empty_violation[state.types[number]]
        for k in range(state.sums.shape[1]):
            state.sums[number, k] = model.reserved[state.types[number], k]
        for k in range(state.use.shape[1]):
            state.use[number, k] = 0.0
    for item in state.order:
        number = state.place[item]
        _enter(model, state, item, number)
        exchange(model, state.sums[number], item, -1, state.sums[number])
        total -= energy.profit[item] * (number < out)
    for number in range(out):
        state.overloads[number] = overload_of(model, state.sums[number])
        total += energy.overload_penalty * state.overloads[number]
        total += energy.violation_penalty * _violation(energy, state, number)
        infeasible += _is_infeasible(model, energy, state, number)
    return total, infeasible


@inlined
def _proposal(state: State) -> tuple[Pair, Pair, int]:
    """One or two items of a bin, up to two of another, and that other bin.

    The probabilities of the kinds of move are tuning.
    """
    size = len(state.order)
    random = state.random
    none = np.int64(-1)
    position = int(uniform(random) * size)
    choice = uniform(random)
    first = state.order[position]
    second = state.ring[first, 0] if choice < 0.35 else first
    going = (first, none if second == first else second)
    if 0.3 < choice < 0.42:
        return going, (none, none), int(uniform(random) * len(state.head))
    offset = 2 * uniform(random) - 1  # an item is mostly exchanged for a similar one
    distance = 1 + int(size * (abs(offset) if 0.1 < choice < 0.3 else offset**4))
    third = state.order[(position + (distance if offset > 0 else size - distance)) % size]
    fourth = state.ring[third, 1] if choice < 0.1 else third
    coming = (none if choice > 0.95 else third, none if fourth == third else fourth)
    return going, coming, state.place[third]


@compiled
def anneal(
    model: BinModel,
    energy: Energy,
    state: State,
    moves: int,
    temperature: float,
    best: float,
    enough: float,
) -> float:
    """Try so many moves, or stop once a feasible packing's energy is at most `enough`.

    Returns the lowest energy of a feasible packing, or `best` if that is not beaten.
    """
    (total, infeasible) = _rebuild(model, energy, state)
    out = len(state.head) - 1
    for _ in range(moves):
        if not infeasible and total < best - 1e-3 * temperature:
            best = total
            for item in state.order:
                state.best[item] = state.place[item]
            if best <= enough:
                break
        going, coming, there = _proposal(state)
        here = state.place[going[0]]
        if here == there:
            continue
        change = _lost_profit(energy, state, going, coming) if there == out else 0.0
        change += _lost_profit(energy, state, coming, going) if here == out else 0.0
        # The Metropolis rule. Until the move is made, assume that it ends both bins' violations.
        allowed = -temperature * math.log(1 - uniform(state.random))
        change -= energy.violation_penalty * (
            _violation(energy, state, here) + _violation(energy, state, there)
        )
        change -= energy.overload_penalty * (state.overloads[here] + state.overloads[there])
        overload_here = _overload_after(model, state, coming, going, here, out + 1)
        if change + energy.overload_penalty * overload_here > allowed:
            continue
        overload_there = _overload_after(model, state, going, coming, there, out + 2)
        change += energy.overload_penalty * (overload_here + overload_there)
        if change > allowed:
            continue
        infeasible_before = _is_infeasible(model, energy, state, here)
        infeasible_before += _is_infeasible(model, energy, state, there)
        _move(model, state, going, there)
        _move(model, state, coming, here)
        change += energy.violation_penalty * (
            _violation(energy, state, here) + _violation(energy, state, there)
        )
        if change > allowed:
            _move(model, state, going, here)
            _move(model, state, coming, there)
            continue
        for k in range(state.sums.shape[1]):
            state.sums[here, k] = state.sums[out + 1, k]
            state.sums[there, k] = state.sums[out + 2, k]
        state.overloads[here], state.overloads[there] = overload_here, overload_there
        infeasible += _is_infeasible(model, energy, state, here) - infeasible_before
        infeasible += _is_infeasible(model, energy, state, there)
        total += change
    return best
