"""Bytes to values and back: Dastard's wire, LJH, the bank file, event messages. No sockets."""
