"""Live time: how many photons a stretch of events stands for. Every command takes it from here."""
