"""Checks of labels and of numbers stored as text, and the code that messages suggest."""
