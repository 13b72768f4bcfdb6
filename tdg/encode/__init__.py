"""The recipe that turns a table's rows into cells, features and a response."""
