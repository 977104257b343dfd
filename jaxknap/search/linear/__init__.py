"""Branch-and-cut on linear programs, which the searches share.

It serves wherever the capacity's cost has linear lower estimates: side constraints on normal
weights, recourse on observations, and skewed weights. Each of those supplies an `Estimates`.
"""
