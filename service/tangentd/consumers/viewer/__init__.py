"""The live spectrum page."""
