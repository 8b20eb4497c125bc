"""The service's computation, on files."""
