"""What to run: validated requests, methods and units of work."""
