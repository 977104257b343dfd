"""Simulated annealing over all bins. A bin may overfill or break a row on the way, at a price.

A move exchanges one or two items of a bin for up to two of another. The items that are left out are
one more bin, which costs nothing and earns nothing.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...search.compiled import compiled, inlined
from .loads import Guide, count_in, exchange, strain, uniform

Pair = tuple[Any, Any]
"""Up to two items, with −1 for none."""

_MENDED = 1e-11
"""Rows that are broken by less hold but for the rounding of many moves."""


class Energy(NamedTuple):
    """What is minimised: strain and broken rows at these prices, less the profit that is packed."""

    profit: np.ndarray
    strain: float
    broken: float


class State(NamedTuple):
    order: np.ndarray
    """The items that may move, with like ones side by side."""
    must: np.ndarray
    place: np.ndarray
    ring: np.ndarray
    """Each item's next and previous one in its bin."""
    head: np.ndarray
    """One item of each bin, or −1."""
    sums: np.ndarray
    """A row for each bin, and two for a trial."""
    use: np.ndarray
    strains: np.ndarray
    broken: np.ndarray
    best: np.ndarray
    """The places of the best feasible packing so far."""
    random: np.ndarray

    @classmethod
    def of(
        cls, guide: Guide, order: np.ndarray, must: np.ndarray, place: np.ndarray, bins: int
    ) -> "State":
        place = np.where(place < 0, bins, place)
        return cls(
            order=order,
            must=must,
            place=place,
            ring=np.zeros((len(place), 2), np.int64),
            head=np.full(bins + 1, -1),
            sums=np.zeros((bins + 3, guide.traits.shape[1])),
            use=np.zeros((bins + 1, len(guide.lower))),
            strains=np.zeros(bins + 1),
            broken=np.zeros(bins + 1),
            best=place.copy(),
            random=np.ones(1, np.uint64),
        )


@inlined
def _enter(guide: Guide, state: State, item: int, number: int) -> None:
    first, ring = state.head[number], state.ring
    ring[item, 0], ring[item, 1] = (item, item) if first < 0 else (first, ring[first, 1])
    ring[ring[item, 0], 1] = ring[ring[item, 1], 0] = item
    state.head[number], state.place[item] = item, number
    state.broken[number] += count_in(guide, state.use[number], item, 1.0)


@inlined
def _move(guide: Guide, state: State, items: Pair, number: int) -> None:
    """Everything but the sums and the strains."""
    for item in items:
        if item >= 0:
            old, after, before = state.place[item], state.ring[item, 0], state.ring[item, 1]
            state.ring[before, 0], state.ring[after, 1] = after, before
            state.head[old] = -1 if after == item else after
            state.broken[old] += count_in(guide, state.use[old], item, -1.0)
            _enter(guide, state, item, number)


@inlined
def _tried(guide: Guide, state: State, added: Pair, dropped: Pair, number: int, row: int) -> float:
    """The strain of a bin after a move, whose sums go to this row."""
    if number == len(state.head) - 1:
        return 0.0
    exchange(guide, state.sums[number], added[0], dropped[0], state.sums[row])
    if added[1] >= 0 or dropped[1] >= 0:
        exchange(guide, state.sums[row], added[1], dropped[1], state.sums[row])
    return strain(guide, state.sums[row])


@inlined
def _broken(state: State, number: int) -> float:
    """Rows hold only in the bins that are used."""
    return state.broken[number] * (number < len(state.head) - 1 and state.head[number] >= 0)


@inlined
def _is_faulty(guide: Guide, state: State, number: int) -> int:
    return int((guide.is_chance and state.strains[number] > 0) or _broken(state, number) > _MENDED)


@inlined
def _lost(energy: Energy, state: State, leaving: Pair, joining: Pair) -> float:
    """The profit that goes if these items change places with those that are left out."""
    lost = 0.0
    for k in range(2):
        if leaving[k] >= 0:
            lost += math.inf if state.must[leaving[k]] else energy.profit[leaving[k]]
        if joining[k] >= 0:
            lost -= energy.profit[joining[k]]
    return lost


@inlined
def _lay_out(guide: Guide, energy: Energy, state: State) -> tuple[float, int]:
    """Work out everything from the places. Returns the energy, and how many bins are faulty."""
    out, total, faults = len(state.head) - 1, 0.0, 0
    for number in range(out + 1):
        state.head[number], state.broken[number] = -1, guide.broken_when_empty
        for k in range(state.sums.shape[1]):
            state.sums[number, k] = 0.0
        for k in range(state.use.shape[1]):
            state.use[number, k] = 0.0
    for item in state.order:
        number = state.place[item]
        _enter(guide, state, item, number)
        exchange(guide, state.sums[number], item, -1, state.sums[number])
        total -= energy.profit[item] * (number < out)
    for number in range(out):
        state.strains[number] = strain(guide, state.sums[number])
        total += energy.strain * state.strains[number] + energy.broken * _broken(state, number)
        faults += _is_faulty(guide, state, number)
    return total, faults


@inlined
def _proposal(state: State) -> tuple[Pair, Pair, int]:
    """One or two items of a bin, up to two of another, and that other bin. The odds are tuning."""
    size, random, none = len(state.order), state.random, np.int64(-1)
    position, choice = int(uniform(random) * size), uniform(random)
    first = state.order[position]
    second = state.ring[first, 0] if choice < 0.35 else first
    going = (first, none if second == first else second)
    if 0.3 < choice < 0.42:
        return going, (none, none), int(uniform(random) * len(state.head))
    reach = 2 * uniform(random) - 1  # one item is mostly exchanged for one that is like it
    distance = 1 + int(size * (abs(reach) if 0.1 < choice < 0.3 else reach**4))
    third = state.order[(position + (distance if reach > 0 else size - distance)) % size]
    fourth = state.ring[third, 1] if choice < 0.1 else third
    coming = (none if choice > 0.95 else third, none if fourth == third else fourth)
    return going, coming, state.place[third]


@compiled
def anneal(
    guide: Guide, energy: Energy, state: State, moves: int, heat: float, best: float, enough: float
) -> float:
    """Try so many moves, or until the energy is low `enough`. Returns the `best` feasible one."""
    (total, faults), out = _lay_out(guide, energy, state), len(state.head) - 1
    for _ in range(moves):
        if not faults and total < best - 1e-3 * heat:
            best = total
            for item in state.order:
                state.best[item] = state.place[item]
            if best <= enough:
                break
        going, coming, there = _proposal(state)
        here = state.place[going[0]]
        if here == there:
            continue
        change = _lost(energy, state, going, coming) if there == out else 0.0
        change += _lost(energy, state, coming, going) if here == out else 0.0
        # Metropolis's rule. Until the move is made, it is taken to mend all rows of both bins.
        allowed = -heat * math.log(1 - uniform(state.random))
        change -= energy.broken * (_broken(state, here) + _broken(state, there))
        change -= energy.strain * (state.strains[here] + state.strains[there])
        strain_here = _tried(guide, state, coming, going, here, out + 1)
        if change + energy.strain * strain_here > allowed:
            continue
        strain_there = _tried(guide, state, going, coming, there, out + 2)
        change += energy.strain * (strain_here + strain_there)
        if change > allowed:
            continue
        faulty = _is_faulty(guide, state, here) + _is_faulty(guide, state, there)
        _move(guide, state, going, there)
        _move(guide, state, coming, here)
        change += energy.broken * (_broken(state, here) + _broken(state, there))
        if change > allowed:
            _move(guide, state, going, here)
            _move(guide, state, coming, there)
            continue
        for k in range(state.sums.shape[1]):
            state.sums[here, k] = state.sums[out + 1, k]
            state.sums[there, k] = state.sums[out + 2, k]
        state.strains[here], state.strains[there] = strain_here, strain_there
        faults += _is_faulty(guide, state, here) + _is_faulty(guide, state, there) - faulty
        total += change
    return best
