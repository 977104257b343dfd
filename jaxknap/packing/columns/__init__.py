"""Column generation: a column is one feasible bin, and `pricing.py` finds the best.

The master problem only suggests dual values. Every bound comes from `Task.bound_from`, with a
proven bound on the best bin, so it is valid whatever the linear solver's tolerances are.
"""
