"""The loss simulation engine, loss distributions and risk contributions."""
