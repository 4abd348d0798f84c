"""From terms as they were written, with dates and perhaps a past, to a trade in years from today."""
