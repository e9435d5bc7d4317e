"""Checks of labels, of numbers stored as text and of misread files, with code that fixes them."""
