"""X-ray lines: their energies, their shapes, and fits to them."""
