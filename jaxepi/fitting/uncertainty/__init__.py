"""What a fit determines, and how well."""
