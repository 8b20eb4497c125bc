"""The service's books: where each record went, upstream loss, the status and the metrics."""
