"""A simulated plant, a test master and the demo. No service imports this."""
