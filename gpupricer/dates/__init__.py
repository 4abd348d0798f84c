"""Dates as people write them, rules that make schedules of them, and calendars of business days."""
