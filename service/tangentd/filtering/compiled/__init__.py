"""The engine's computation again, a record at a time, for numba to compile.

The numpy modules of the same names are the definition, and give the equations. Both kernels read their
thresholds from `cuts`, and tests compare them stage by stage.
Both work on the same arrays, so an engine can change from one to the other between any two batches.
"""
