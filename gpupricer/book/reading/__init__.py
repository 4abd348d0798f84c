"""From a file, a frame or records to rows of fields."""
