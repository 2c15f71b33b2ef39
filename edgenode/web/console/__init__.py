"""The web console: a module and one or two templates for each part of the menu. Internal."""
