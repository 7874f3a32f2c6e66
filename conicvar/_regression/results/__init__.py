"""What a user holds: estimates with their errors, and the tests on them."""
