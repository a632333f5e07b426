"""What a result shows, and its rendering as HTML or in a terminal."""
