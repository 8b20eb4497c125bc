"""Bank + records -> events. Needs numpy alone."""
