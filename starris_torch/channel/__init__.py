"""What is known: statistics, correlation models and scenarios."""
