"""Counting events into spectra and regions, in the same way for every consumer."""
