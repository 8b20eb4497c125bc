"""Judging a bank: summaries and the HTML report."""
