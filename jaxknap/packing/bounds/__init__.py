"""Bounds on a packing that need no search over the items.

| file | holds |
|---|---|
| `measures.py` | linear inequalities that every bin of a type satisfies |
| `surrogates.py` | their weighted sums, with one size for each item in all types |
| `counting.py` | how many bins are needed, from how many items each can hold |
| `simple.py` | the best bound from all of these |
| `fleet_tree.py` | a stronger one for several types, from a small tree of linear programs |
"""
