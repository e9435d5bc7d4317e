"""From the user's table and its columns, of any library and dtype, to numbers and labels."""
