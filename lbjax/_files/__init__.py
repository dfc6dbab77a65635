"""Reading columns from a table, in the forms that people save them, and writing files whole."""
