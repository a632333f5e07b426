"""The nouns that the analyses share, each defined once."""
