"""The research coordinator's pages."""
