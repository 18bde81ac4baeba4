"""Shipped checkpoints and their cards."""
