"""Dates, schedules, and the clock that ties a model's `t` to the calendar."""
