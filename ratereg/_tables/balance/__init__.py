"""The balance layout (Table 1)."""
