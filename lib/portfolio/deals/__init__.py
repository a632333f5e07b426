"""What a new deal adds to a book, and whether it fits the limits."""
