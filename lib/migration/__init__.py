"""Rating migration models, calibrated from rating histories."""
