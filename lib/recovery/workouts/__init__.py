"""The recovery urn: how long a workout lasts and how much it brings back."""
