"""The outcomes layout, which has a row for each outcome."""
