"""Programs that read the event stream. None can slow the service."""
