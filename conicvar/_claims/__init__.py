"""Claims about designs and estimators, answered with evidence."""
