"""Taking in Dastard's stream: its records, its channels' names and its experiment state."""
