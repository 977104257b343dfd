"""Dynamic programming over flips of a starting selection, cheapest flip first.

The model has S = α + βV in place of √V. A state is (P, M, V, number of items, last link), and the
list stays sorted by load. States go when another dominates them, or when a Lagrangian bound over
the remaining flips rules them out. The bounds come from a grid of multipliers, the `cells`, each
(a, b, price of an item, constant); every state walks downhill from the cell that served the last.
"""

import math

import numpy as np

from .dominance import Dominance, dominates
from .terms import Rule, Terms, compiled, cutoff_above, prices, worth

STEP, SIZE, LINKS, CUTOFF, CEILING, MODEL, MODEL_VARIANCE, TRUE, TRUE_LINK = range(9)
"""Slots of `marks`: the position, the largest bound dropped, and the best states seen."""


@compiled
def _gain(cells: np.ndarray, i: int, j: int, flip: tuple, beta: float) -> float:
    return (
        flip[0]
        - cells[i, j, 0] * flip[1]
        - cells[i, j, 1] * beta * flip[2]
        - cells[i, j, 2] * flip[3]
    )


@compiled
def fill_cells(
    terms: Terms,
    line: tuple[float, float],
    flips: np.ndarray,
    counts: tuple[int, int],
    centre: tuple[float, float, float],
    cells: np.ndarray,
) -> None:
    """Lay a geometric grid around the (level, price of an item) of `centre`, scaled by its gap."""
    level, toll, gap = centre
    a0, b0, slope = prices(terms, level)
    weight, core = 1e-300, min(len(flips), 16)
    for k in range(core):
        weight += abs(flips[k, 1] + slope * line[1] * flips[k, 2]) / core
    unit = gap / weight / max(a0 if terms[2] == math.inf else b0, 1e-300)
    for i in range(cells.shape[0]):
        away = i - cells.shape[0] // 2
        shift = min(unit * 2.5 ** (abs(away) - 7.0), 1.5 ** (abs(away) - 9.0)) if away else 0.0
        a, b, _ = prices(terms, level + math.copysign(shift, away))
        for j in range(cells.shape[1]):
            aside = j - cells.shape[1] // 2
            price = toll + math.copysign(gap * 4.0 ** (abs(aside) - 4.0), aside) if aside else toll
            price -= (a - a0) * weight if cells.shape[1] > 1 else 0.0
            cells[i, j, 0], cells[i, j, 1], cells[i, j, 2] = a, b, price
            rest = 0.0
            for k in range(len(flips)):
                flip = (flips[k, 0], flips[k, 1], flips[k, 2], flips[k, 3])
                rest += max(_gain(cells, i, j, flip, line[1]), 0.0)
            fixed = a * terms[0] - b * line[0] + price * (counts[1] if price > 0 else counts[0])
            cells[i, j, 3] = fixed + rest + (2e-14 * (abs(fixed) + rest) if away or aside else 0.0)


@compiled
def advance(
    terms: Terms,
    line: tuple[float, float],
    rule: Rule,
    dominance: Dominance,
    flips: np.ndarray,
    cells: np.ndarray,
    states: np.ndarray,
    links: np.ndarray,
    marks: np.ndarray,
    budget: int,
) -> int:
    """Take flips until none or no state is left, `budget` is spent, or an array is too short.

    A row of `flips` is the change of a state's four totals, then what the flip costs at the central
    cell. A link is (flip, previous link). Returns the number of states visited.
    """
    (alpha, beta), capacity = line, terms[0]
    step, size, used = int(marks[STEP]), int(marks[SIZE]), int(marks[LINKS])
    cutoff, ceiling, work = marks[CUTOFF], marks[CEILING], 0
    rows, columns = cells.shape[0], cells.shape[1]
    grouped, tilt = columns > 1, dominance[0] * beta
    fine = dominance[-1] < math.inf

    while step < len(flips) and size and work < budget:
        if 2 * size > states.shape[1] or used + size > len(links):
            break
        old, new = states[step % 2], states[1 - step % 2]
        flip = (flips[step, 0], flips[step, 1], flips[step, 2], flips[step, 3])
        for i in range(rows):
            for j in range(columns):
                cells[i, j, 3] -= max(_gain(cells, i, j, flip, beta), 0.0)
        next_cost = flips[step + 1, 4] if step + 1 < len(flips) else math.inf
        stay = move = kept = 0
        row, column = rows // 2, columns // 2
        lead, first = (-math.inf, 0.0, 0.0, -1.0), 0

        while stay < size or move < size:
            flipped = stay == size
            if stay < size and move < size:
                order = old[move, 3] + flip[3] - old[stay, 3] if grouped else 0.0
                if order == 0:
                    order = (old[move, 1] + flip[1]) + tilt * (old[move, 2] + flip[2])
                    order -= old[stay, 1] + tilt * old[stay, 2]
                flipped = order < 0 or (order == 0 and old[move, 0] + flip[0] > old[stay, 0])
            at = move if flipped else stay
            move, stay = move + flipped, stay + (not flipped)
            profit, mean = old[at, 0] + flipped * flip[0], old[at, 1] + flipped * flip[1]
            variance, count = old[at, 2] + flipped * flip[2], old[at, 3] + flipped * flip[3]
            state, link = (profit, mean, variance, count), old[at, 4]

            if grouped and count != lead[3]:
                lead, first = state, kept
            elif dominates(
                dominance, lead[0] - profit, lead[1] - mean, beta * (lead[2] - variance)
            ):
                continue
            elif fine or profit > lead[0]:
                lead = state
            while fine and kept > first:
                ahead = (profit - new[kept - 1, 0], mean - new[kept - 1, 1])
                if not dominates(dominance, *ahead, beta * (variance - new[kept - 1, 2])):
                    break
                kept -= 1

            noted, deviation = False, alpha + beta * variance
            tangent = cells[row, column, 0] * (capacity - mean) - cells[row, column, 1] * deviation
            if flipped and profit + tangent > marks[TRUE]:
                model = worth(terms, profit, mean, deviation)
                if model > marks[TRUE]:
                    true = worth(terms, profit, mean, math.sqrt(max(variance, 0.0)))
                    if model > marks[MODEL]:
                        marks[MODEL], marks[MODEL_VARIANCE] = model, variance
                        cutoff = max(cutoff, cutoff_above(rule, model))
                    if true > marks[TRUE]:
                        marks[TRUE], marks[TRUE_LINK] = true, used
                        cutoff, noted = max(cutoff, cutoff_above(rule, true)), True

            # The state itself is now accounted for, so it matters only with one more flip.
            i, j = rows // 2, columns // 2
            bound = _gain(cells, i, j, state, beta) + cells[i, j, 3] - next_cost
            if bound > cutoff:
                bound = _gain(cells, row, column, state, beta) + cells[row, column, 3]
                side = tried = 0
                while bound > cutoff and tried < (4 if grouped else 2):
                    i, j = row + (side == 0) - (side == 1), column + (side == 2) - (side == 3)
                    other = math.inf
                    if 0 <= i < rows and 0 <= j < columns:
                        other = _gain(cells, i, j, state, beta) + cells[i, j, 3]
                    if other < bound:
                        bound, row, column, tried = other, i, j, 0
                    else:
                        side, tried = (side + 1) & (3 if grouped else 1), tried + 1

            if flipped and (noted or bound > cutoff):
                links[used, 0], links[used, 1] = step, link
                link, used = float(used), used + 1
            if bound > cutoff:
                new[kept, 0], new[kept, 1], new[kept, 2] = profit, mean, variance
                new[kept, 3], new[kept, 4] = count, link
                kept += 1
            else:
                ceiling = max(ceiling, bound)
        step, size, work = step + 1, kept, work + 2 * size

    marks[STEP], marks[SIZE], marks[LINKS], marks[CUTOFF], marks[CEILING] = (
        step,
        size,
        used,
        cutoff,
        ceiling,
    )
    return work
