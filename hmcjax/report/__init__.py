"""Pages and their wording."""
