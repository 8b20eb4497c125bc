"""Looking at a run before there is a bank."""
