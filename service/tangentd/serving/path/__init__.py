"""A record's path through the service: intake, queue, filter, publish."""
