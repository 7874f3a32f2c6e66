"""A network in any usual form, and which of its nodes each row of the data has."""
