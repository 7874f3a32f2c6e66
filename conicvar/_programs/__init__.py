"""The paper's programs, and how they are solved."""
