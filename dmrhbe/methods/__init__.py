"""The hash families. Arrays in, arrays out."""
