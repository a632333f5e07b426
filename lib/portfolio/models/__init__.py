"""How each kind of credit model turns factor draws into the default hazards of a book."""
