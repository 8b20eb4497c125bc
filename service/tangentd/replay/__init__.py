"""A stand-in for Dastard, which publishes files."""
