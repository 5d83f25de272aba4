"""A simulated mission that writes deliveries and their truth."""
