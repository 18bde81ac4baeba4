"""Training configurations, one for each shipped checkpoint."""
