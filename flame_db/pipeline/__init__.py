"""A run as plain steps that name no method: read, match, estimate, publish."""
