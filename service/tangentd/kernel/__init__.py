"""The optional compiled kernel: compiling it, caching it, and its loop over received messages."""
