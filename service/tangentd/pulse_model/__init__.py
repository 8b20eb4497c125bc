"""A channel's noise and its pulses' shape, learnt from arrays of records."""
