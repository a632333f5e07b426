"""One module per study section. These import pydantic alone, so that they load quickly."""
