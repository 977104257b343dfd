"""Column generation: a column is one feasible bin, and `solve`'s searches price them.

The linear program only suggests prices. Every bound comes from `Task.bound_from`, with a search's
bound on the best bin, and so holds whatever that program's tolerances do.
"""
