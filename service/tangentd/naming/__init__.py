"""Which peak of an uncalibrated spectrum is which line."""
