"""Prefect flows: one per analysis, the study that composes them, backfills and schedules."""
