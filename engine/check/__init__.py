"""The level of any method's test on the user's own design. See docs/how-to/check.md."""
