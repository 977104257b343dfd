"""The inner loops of the search, compiled once by Numba for all sizes and cached on disk.

Kernels write into arrays that they are given and return only numbers: an interrupt that arrives
while Numba builds a returned array would surface as a `SystemError`.
"""
