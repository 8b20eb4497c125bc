"""`learn`: from a calibration in the stream to a new bank in the service."""
