"""A simulated TES array. It shares no model with the filters."""
