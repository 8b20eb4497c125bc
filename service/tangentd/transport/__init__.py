"""What every program with a socket shares: endpoints, keys, waiting, and talking to systemd and the log."""
