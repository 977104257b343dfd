"""Good packings and good single bins, by kernels that know the load only through a `Guide`.

They prove nothing, and whatever they find is rechecked.
"""
