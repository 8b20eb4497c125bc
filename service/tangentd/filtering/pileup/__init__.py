"""Pulses that overlap: finding the neighbours, and fitting a pulse on a tail between them."""
