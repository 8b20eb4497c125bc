"""The service: its loop, its settings and its control socket."""
