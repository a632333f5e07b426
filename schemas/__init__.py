"""What valid input looks like: pandera models of tables, pydantic models of the study file."""
