"""Noise, pulses and calibration lines -> a bank."""
