"""The wild gradient bootstrap."""
