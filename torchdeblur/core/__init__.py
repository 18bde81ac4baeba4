"""What every algorithm shares: the entry, the driver, stopping, and the base classes."""
