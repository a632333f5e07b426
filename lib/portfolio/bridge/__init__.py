"""From the Basel IRB figure to the simulated one, an assumption at a time."""
