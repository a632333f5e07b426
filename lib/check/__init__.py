"""`obligor check`: what kind of input a file is, and whether the analyses can read it."""
