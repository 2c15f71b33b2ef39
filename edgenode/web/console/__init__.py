"""The pages that people use: one module and one or two templates for each part of the menu. Internal."""
