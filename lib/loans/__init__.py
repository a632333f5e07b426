"""Freddie Mac loan files: reading them, and the defaults, losses and live book that they hold."""
