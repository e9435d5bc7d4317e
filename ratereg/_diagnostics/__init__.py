"""The reasons to doubt a fit. Each check says what is wrong, what follows, and what to try."""
