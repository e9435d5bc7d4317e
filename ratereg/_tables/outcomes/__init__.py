"""The outcomes layout, which has a line for each outcome or subgroup."""
