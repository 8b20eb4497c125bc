"""What the events say of the detector, the rate and the bank, for `serve` and `apply` alike."""
