"""Banks for whole arrays, from files."""
