"""Less noise for the same model, from the independence of obligors given the factors."""
