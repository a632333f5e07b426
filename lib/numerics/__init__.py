"""Small numerical pieces that several subjects share."""
