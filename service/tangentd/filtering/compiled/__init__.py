"""numba twins of the functions in `filtering.kernel`, whose numpy versions say what each computes."""
