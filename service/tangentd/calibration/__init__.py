"""The energy scale and its corrections, from events and lines. It needs no pulses."""
