"""Saving the event stream, with every event once, or else a note of the gap."""
