"""What can be asked of a `River`. Each study gives `Results`."""
