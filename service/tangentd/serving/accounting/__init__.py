"""Where each record went, upstream loss, the status and the metrics."""
